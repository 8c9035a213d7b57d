"""PNML, as PIPE, Storm and the standard write it."""

import math
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any
from xml.etree.ElementTree import Element

from hierarchy import ModelError
from submodels.petri.draft import Draft, chosen, coloured, unsupported
from submodels.petri.net import PetriNet
from submodels.petri.transitions import Immediate, Timed

_HIGH_LEVEL = ("hlinitialMarking", "hlinscription", "namedsort")
_COLOURS = re.compile(r"(?:^|,)\s*([^\W\d][\w ]*),(?![^(\[]*[)\]])")
_COSMETIC = ("name", "graphics", "orientation", "toolspecific", "arcpath")
_KNOWN = {
    "place": ("initialMarking", "capacity"),
    "transition": ("rate", "weight", "timed", "infiniteServer", "priority", "guard"),
    "arc": ("inscription", "type", "arctype", "tagged"),
}


def _label(node: Element, tag: str, default: str = "") -> str:
    """A label's value, wherever the dialect puts it."""
    label = node.find(tag)
    if label is None:
        return node.get(tag, "").strip() or default
    places = label.findtext("value"), label.findtext("text"), label.get("value"), label.text
    return next((each.strip() for each in places if each and each.strip()), default)


def _flag(node: Element, tag: str, default: str) -> bool:
    value = _label(node, tag, default).lower()
    if value not in ("true", "false", "1", "0"):
        raise ModelError(f"<{tag}> of {node.get('id')!r} is {value!r}. Write true or false.")
    return value in ("true", "1")


def _plain(node: Element, tag: str, default: str) -> str:
    """A count written `1` or `Default,1`."""
    value = _label(node, tag, default)
    before, *pieces = _COLOURS.split(value)
    if before or not pieces:
        return value
    counts = dict(zip(pieces[::2], pieces[1::2], strict=True))
    if any(colour != "Default" and count.strip() != "0" for colour, count in counts.items()):
        raise coloured(f"the {node.tag} {node.get('id')!r} has {value!r}")
    return counts.get("Default", "0")


def _contents(net: Element) -> list[Element]:
    """The children of the net and of its pages, however deeply they nest."""
    found, stack = [], list(net)[::-1]
    while stack:
        node = stack.pop()
        if node.tag == "page":
            stack += list(node)[::-1]
        else:
            found.append(node)
    return found


def _refuse_the_unknown(node: Element) -> None:
    subject = f"the {node.tag} {node.get('id')!r}"
    for child in node:
        if child.tag not in _COSMETIC + _KNOWN[node.tag]:
            raise unsupported(f"{subject} has a <{child.tag}>", "Remove it if it has no effect.")
    for child in node.iterfind("toolspecific//*"):
        if "distribution" in f"{child.tag} {child.get('key')}".lower():
            raise unsupported(f"{subject} has a tool's own distribution", "Use <timed> and <rate>.")
    if node.tag == "arc" and _flag(node, "tagged", "false"):
        raise unsupported(f"{subject} is tagged", "Remove the tag.")


def _names(nodes: list[Element]) -> dict[str, str]:
    """Each node's name by its id; the id itself where names are missing or shared."""
    ids = [node.get("id", "").strip() for node in nodes]
    names = [_label(node, "name", own) for node, own in zip(nodes, ids, strict=True)]
    uses = Counter(names)
    names = [name if uses[name] == 1 else own for name, own in zip(names, ids, strict=True)]
    return dict(zip(ids, names if len(set(names)) == len(names) else ids, strict=True))


def read(
    root: Element, wanted: str | None, parameters: Mapping[str, Any], measures: Mapping[str, Any]
) -> PetriNet:
    """The net of a <pnml>."""
    _, net = chosen(((each.get("id", ""), each) for each in root.iter("net")), wanted)
    _refuse_colours(net)
    nodes = _contents(net)
    places = _tagged(nodes, "place")
    transitions = _tagged(nodes, "transition")
    arcs = _tagged(nodes, "arc")
    for node in places + transitions + arcs:
        _refuse_the_unknown(node)
    _check_ids(places + transitions)

    draft = Draft(_definitions(nodes), parameters)
    draft.aliases = _names(places)
    for node, name in zip(places, draft.aliases.values(), strict=True):
        draft.add_place(name, _plain(node, "initialMarking", "0"), _plain(node, "capacity", "0"))
    transition_names = _names(transitions)
    for node, name in zip(transitions, transition_names.values(), strict=True):
        _read_transition(draft, node, name)
    references = _references(nodes)
    for arc in arcs:
        _read_arc(draft, arc, transition_names, references)
    return draft.net(measures)


def _tagged(nodes: list[Element], tag: str) -> list[Element]:
    return [node for node in nodes if node.tag == tag]


def _refuse_colours(net: Element) -> None:
    for node in net.iter():
        if node.tag in _HIGH_LEVEL:
            raise coloured(f"it has a <{node.tag}>")


def _check_ids(nodes: list[Element]) -> None:
    uses = Counter(node.get("id", "").strip() for node in nodes)
    for own, count in uses.items():
        if count > 1 or not own:
            raise ModelError(
                f"each place and transition needs an id of its own, but {own!r} is not."
            )


def _definitions(nodes: list[Element]) -> dict[str, str | None]:
    """Each parameter's expression, or None where the file leaves it open."""
    return {
        str(node.get("name") or node.get("id")): node.get("expression")
        for node in _tagged(nodes, "definition")
    }


def _references(nodes: list[Element]) -> dict[str | None, str]:
    """The id that each <referencePlace> or <referenceTransition> stands for, by its own."""
    references = (node for node in nodes if node.tag.startswith("reference"))
    return {node.get("id"): node.get("ref", "") for node in references}


def _resolved(node: str, references: Mapping[Any, str]) -> str:
    for _ in references:
        if node not in references:
            break
        node = references[node]
    return node.strip()


def _read_transition(draft: Draft, node: Element, name: str) -> None:
    owner = f"Transition {name!r}"
    speed = draft.expression(owner, "rate", _label(node, "rate", _label(node, "weight", "1")))
    guard = draft.expression(owner, "guard", _label(node, "guard", "True"))
    if _flag(node, "timed", "true"):
        servers = math.inf if _flag(node, "infiniteServer", "false") else 1
        draft.add_transition(Timed, name, rate=speed, servers=servers, guard=guard)
    else:
        priority = draft.number(owner, "priority", _label(node, "priority", "1"))
        draft.add_transition(Immediate, name, weight=speed, priority=priority, guard=guard)


def _read_arc(
    draft: Draft, arc: Element, transitions: Mapping[str, str], references: Mapping[Any, str]
) -> None:
    """Add an arc to its transition. `transitions` gives their names by their ids."""
    places = draft.aliases
    source = _resolved(arc.get("source", ""), references)
    target = _resolved(arc.get("target", ""), references)
    kind = _label(arc, "type", _label(arc, "arctype", "normal")).lower()
    if kind not in ("normal", "inhibitor", "inhibition"):
        raise unsupported(f"the arc {arc.get('id')!r} is of type {kind!r}", "Use plain arcs.")
    if source in places and target in transitions:
        side = "inputs" if kind == "normal" else "inhibitors"
        place, transition = places[source], transitions[target]
    elif source in transitions and target in places and kind == "normal":
        side = "outputs"
        place, transition = places[target], transitions[source]
    else:
        raise ModelError(
            f"the {kind} arc {arc.get('id')!r} from {source!r} to {target!r} does not join a "
            "place of the net to one of its transitions. Correct or remove it."
        )
    draft.add_arc(side, transition, place, _plain(arc, "inscription", "1"))
