"""PNML, as PIPE, Storm and the standard write it."""

import math
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any
from xml.etree.ElementTree import Element

from hierarchy import ModelError
from hierarchy.base import checks
from submodels.petri.expressions import quoted
from submodels.petri.formats import schema
from submodels.petri.formats.builder import Draft, Parameter, chosen
from submodels.petri.formats.schema import Known, coloured, unsupported
from submodels.petri.net import PetriNet
from submodels.petri.transitions import Immediate, Timed

_HIGH_LEVEL = ("hlinitialMarking", "hlinscription", "namedsort")
_COLOURS = re.compile(r"(?:^|,)\s*([^\W\d][\w ]*),(?![^(\[]*[)\]])")
_PIPES_TOKENS = re.compile(r"#\(([^(),]*),([^(),]*)\)")
_PIPES_CAPACITY = re.compile(r"\bcap\s*\(([^()]*)\)")
_REMARKS = "name|graphics|toolspecific|description"
_LAYOUT = "id|name|displayName|x|y|angle|(position|nameOffset|markingOffset)[XY]"
_NODES = "page|place|transition|arc|referencePlace|referenceTransition|definition"
_NOTES = "labels|note|token|tokenclass|stategroup|finalmarkings|declaration"
_LABELS = {
    "place": "initialMarking|capacity|tagged",
    "transition": "rate|weight|timed|infiniteServer|priority|guard|tagged",
    "arc": "inscription|type|arctype|tagged",
}
_VOCABULARY = {
    "pnml": Known("schemaLocation|noNamespaceSchemaLocation|version", f"net|module|{_REMARKS}"),
    "module": Known("id|name", f"net|{_REMARKS}"),
    "net": Known("id|name|type|active", f"{_NODES}|{_NOTES}|{_REMARKS}"),
    "page": Known("id|name", f"{_NODES}|{_NOTES}|{_REMARKS}"),
    "place": Known(f"{_LABELS['place']}|{_LAYOUT}", f"{_LABELS['place']}|{_REMARKS}"),
    "transition": Known(
        f"{_LABELS['transition']}|{_LAYOUT}", f"{_LABELS['transition']}|orientation|{_REMARKS}"
    ),
    "arc": Known(
        f"source|target|{_LABELS['arc']}|{_LAYOUT}", f"{_LABELS['arc']}|arcpath|{_REMARKS}"
    ),
    "referencePlace": Known("id|ref", _REMARKS),
    "referenceTransition": Known("id|ref", _REMARKS),
    "definition": Known("expression|defType|type|border|width|height|" + _LAYOUT, _REMARKS),
} | dict.fromkeys(
    "|".join(_LABELS.values()).split("|"), Known("value", "value|text|graphics|toolspecific")
)
# The standard lets a reader skip another tool's data, but not if that says how the net behaves.
_BEHAVIOUR = {"distribution", "rate", "delay", "weight", "priority", "guard", "server", "servers"}
_BEHAVIOUR |= {"immediate", "inhibitor", "reset", "capacity", "external"}
_LINKS = {"place": "markingDefinition", "transition": "rateDefinition"}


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
    """What the vocabulary alone does not show."""
    subject = f"the {node.tag} {node.get('id')!r}"
    for tag, count in Counter(child.tag for child in node).items():
        if count > 1 and tag in _VOCABULARY:
            raise ModelError(f"{subject} has {count} of <{tag}>. Keep one.")
    for child in (each for own in node.iter("toolspecific") for each in own.iter()):
        keys = [key for key in child.attrib if key != _LINKS.get(node.tag)]
        for name in (child.tag, child.get("key", ""), *keys):
            if found := _BEHAVIOUR & {word.lower() for word in re.findall("[A-Z]?[a-z]+", name)}:
                what = f"{subject} has a tool's own {found.pop()} ({name!r})"
                raise unsupported(what, "Use <timed> and <rate>, or remove it if it has no effect.")
    if _flag(node, "tagged", "false"):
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
    schema.check(root if wanted is None else net, _VOCABULARY)
    nodes = _contents(net)
    places = _tagged(nodes, "place")
    transitions = _tagged(nodes, "transition")
    arcs = _tagged(nodes, "arc")
    for node in places + transitions + arcs:
        _refuse_the_unknown(node)
    _check_ids(places + transitions)

    definitions = _tagged(nodes, "definition")
    draft = Draft(
        {_title(each): Parameter(each.get("expression")) for each in definitions}, parameters
    )
    draft.aliases, draft.respelt = _names(places), lambda text: _from_pipe(text, draft)
    for node, name in zip(places, draft.aliases.values(), strict=True):
        tokens = _linked(node, definitions) or _plain(node, "initialMarking", "0")
        draft.add_place(name, tokens, _plain(node, "capacity", "0"))
    transition_names = _names(transitions)
    for node, name in zip(transitions, transition_names.values(), strict=True):
        _read_transition(draft, node, name, _linked(node, definitions))
    references = _references(nodes)
    for arc in arcs:
        _read_arc(draft, arc, transition_names, references)
    result = draft.net(measures)
    if transitions and not any(_has_timing(node) for node in transitions):
        checks.warn(
            "The net has no timing: no transition has a <rate> or <timed>. Each is read as timed, "
            "at rate 1, so its results say nothing of a real plant."
        )
    return result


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


def _has_timing(node: Element) -> bool:
    is_linked = node.find("toolspecific[@rateDefinition]") is not None
    return is_linked or any(_label(node, tag) for tag in ("rate", "weight", "timed"))


def _title(definition: Element) -> str:
    return str(definition.get("name") or definition.get("id"))


def _linked(node: Element, definitions: list[Element]) -> str:
    """The parameter that PIPE takes the rate or the marking from, as an expression; or ''."""
    links = (each.get(_LINKS[node.tag]) for each in node.iterfind("toolspecific"))
    if not (link := next(filter(None, links), None)):
        return ""
    titles = {each.get("id", ""): _title(each) for each in definitions}
    titles = {_title(each): _title(each) for each in definitions} | titles
    if link not in titles:
        raise checks.unknown(f"The {node.tag} {node.get('id')!r}", "definition", link, titles)
    return '"' + titles[link].replace('"', '""') + '"'


def _from_pipe(text: str, draft: Draft) -> str:
    """Without `#(p, Default)` and `cap(p)`. As in PIPE, a place without a capacity has 0."""

    def tokens(match: re.Match[str]) -> str:
        if match[2].strip() != "Default":
            raise coloured(f"it counts {match[0]}")
        return f"#{quoted(match[1].strip())}"

    def capacity(match: re.Match[str]) -> str:
        place = draft.aliases.get(match[1].strip(), match[1].strip())
        if place not in draft.places:
            raise checks.unknown(match[0], "place", place, draft.places)
        return str(draft.capacities.get(place, 0))

    return _PIPES_CAPACITY.sub(capacity, _PIPES_TOKENS.sub(tokens, text))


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


def _read_transition(draft: Draft, node: Element, name: str, linked: str) -> None:
    owner, is_timed = f"Transition {name!r}", _flag(node, "timed", "true")
    own, other = ("rate", "weight") if is_timed else ("weight", "rate")
    speed = draft.expression(owner, own, linked or _label(node, own, _label(node, other, "1")))
    guard = draft.expression(owner, "guard", _label(node, "guard", "True"))
    if is_timed:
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
    owner = f"The arc between {place!r} and {transition!r}"
    size = draft.expression(owner, "multiplicity", _plain(arc, "inscription", "1"))
    if isinstance(size, str) and re.search(r"/|\d\.\d", size):  # PIPE moves the whole part
        size = f"Floor[{size}]"
    draft.add_arc(side, transition, place, size)
