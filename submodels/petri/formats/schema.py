"""Validation of an XML tree against the elements and attributes that a reader knows.

Anything that the reader does not know might change the net's behaviour, so it is an error.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple
from xml.etree.ElementTree import Element

from hierarchy import ModelError


class ElementSchema(NamedTuple):
    """Regular expressions for the attribute names and the child tags that an element may have."""

    attributes: str = ""
    children: str = ""


def unsupported_error(feature: str, remedy: str) -> ModelError:
    """Return the error for a feature that a GSPN cannot hold. `feature` is a whole clause."""
    return ModelError(f"{feature}, which is not supported. {remedy}")


def coloured_net_error(evidence: str) -> ModelError:
    """Return the error for a coloured net. `evidence` is a clause that says what was found."""
    return unsupported_error(
        f"{evidence}, so the net uses colours", "Unfold it into an ordinary net first."
    )


def validate(root: Element, schema: Mapping[str, ElementSchema]) -> None:
    """Raise a `ModelError` if the tree has an attribute or an element that `schema` lacks.

    An allowed child whose tag has no entry in `schema` is harmless, so its content is not checked.
    """
    remedy = "Remove it if it has no effect."
    stack = [(root, f"the <{root.tag}>")]
    while stack:
        element, owner = stack.pop()
        allowed = schema[element.tag]
        for name in element.attrib:
            if not re.fullmatch(allowed.attributes, name):
                raise unsupported_error(f"{owner} has the attribute {name!r}", remedy)
        for child in element:
            if not re.fullmatch(allowed.children, child.tag):
                raise unsupported_error(f"{owner} has a <{child.tag}>", remedy)
            if child.tag in schema:
                stack.append((child, _describe(child, element, owner)))


def _describe(child: Element, parent: Element, parent_description: str) -> str:
    """Return the words by which an error message identifies the element `child`."""
    if name := child.get("id") or child.get("name"):
        return f"the {child.tag} {name!r}"
    if child.get("tail"):
        return f"the {child.tag} from {child.get('tail')!r} to {child.get('head')!r}"
    if "id" in parent.attrib:
        return f"the <{child.tag}> of {parent_description}"
    return f"the <{child.tag}>"
