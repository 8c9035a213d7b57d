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
    for node in net.iter():
        if node.tag in _HIGH_LEVEL:
            raise coloured(f"it has a <{node.tag}>")
    nodes = _contents(net)
    places, transitions, arcs = ([node for node in nodes if node.tag == tag] for tag in _KNOWN)
    for node in (*places, *transitions, *arcs):
        _refuse_the_unknown(node)
    uses = Counter(node.get("id", "").strip() for node in (*places, *transitions))
    if clash := [own for own, count in uses.items() if count > 1 or not own]:
        raise ModelError(
            f"each place and transition needs an id of its own, but {clash[0]!r} is not."
        )
    definitions = (node for node in nodes if node.tag == "definition")
    draft = Draft(
        {str(x.get("name") or x.get("id")): x.get("expression") for x in definitions}, parameters
    )
    draft.aliases, transition_names = _names(places), _names(transitions)
    for node, name in zip(places, draft.aliases.values(), strict=True):
        draft.add_place(name, _plain(node, "initialMarking", "0"), _plain(node, "capacity", "0"))
    for node, name in zip(transitions, transition_names.values(), strict=True):
        _read_transition(draft, node, name)
    references = {x.get("id"): x.get("ref", "") for x in nodes if x.tag.startswith("reference")}
    for arc in arcs:
        source, target = (_resolved(arc.get(end, ""), references) for end in ("source", "target"))
        kind = _label(arc, "type", _label(arc, "arctype", "normal")).lower()
        if kind not in ("normal", "inhibitor", "inhibition"):
            raise unsupported(f"the arc {arc.get('id')!r} is of type {kind!r}", "Use plain arcs.")
        if source in draft.aliases and target in transition_names:
            side = "inputs" if kind == "normal" else "inhibitors"
        elif source in transition_names and target in draft.aliases and kind == "normal":
            side, source, target = "outputs", target, source
        else:
            raise ModelError(
                f"the {kind} arc {arc.get('id')!r} from {source!r} to {target!r} does not join a "
                "place of the net to one of its transitions. Correct or remove it."
            )
        size = _plain(arc, "inscription", "1")
        draft.add_arc(side, transition_names[target], draft.aliases[source], size)
    return draft.net(measures)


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
