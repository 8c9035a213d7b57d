"""The elements and attributes that a reader knows. Any other may change the net, and is refused."""

import re
from collections.abc import Mapping
from typing import NamedTuple
from xml.etree.ElementTree import Element

from hierarchy import ModelError


class Known(NamedTuple):
    """What one element may hold, as patterns for the names."""

    attributes: str = ""
    children: str = ""


def unsupported(what: str, remedy: str) -> ModelError:
    """The refusal of something that a GSPN cannot hold."""
    return ModelError(f"{what}, which is not supported. {remedy}")


def coloured(what: str) -> ModelError:
    """The refusal of a coloured net."""
    return unsupported(f"{what}, so the net uses colours", "Unfold it into an ordinary net first.")


def check(root: Element, vocabulary: Mapping[str, Known]) -> None:
    """Refuse the unknown. A child without an entry of its own is harmless, whatever it holds."""
    remedy = "Remove it if it has no effect."
    waiting = [(root, f"the <{root.tag}>")]
    while waiting:
        element, owner = waiting.pop()
        known = vocabulary[element.tag]
        for name in element.attrib:
            if not re.fullmatch(known.attributes, name):
                raise unsupported(f"{owner} has the attribute {name!r}", remedy)
        for child in element:
            if not re.fullmatch(known.children, child.tag):
                raise unsupported(f"{owner} has a <{child.tag}>", remedy)
            if child.tag in vocabulary:
                waiting.append((child, _described(child, element, owner)))


def _described(child: Element, parent: Element, owner: str) -> str:
    if name := child.get("id") or child.get("name"):
        return f"the {child.tag} {name!r}"
    if child.get("tail"):
        return f"the {child.tag} from {child.get('tail')!r} to {child.get('head')!r}"
    return f"the <{child.tag}>" + f" of {owner}" * ("id" in parent.attrib)
