"""The reader of PNML files, in the dialects of the tools PIPE and Storm and of the standard.

As in PNML, a label is a named property of a place, a transition or an arc, such as <rate>.
"""

import math
import re
from collections import Counter
from collections.abc import Mapping
from functools import partial
from typing import Any
from xml.etree.ElementTree import Element

from hierarchy import ModelError
from hierarchy.base import checks
from submodels.petri.expressions import quote_name
from submodels.petri.formats.builder import FileParameter, NetBuilder, select_net
from submodels.petri.formats.schema import (
    ElementSchema,
    coloured_net_error,
    unsupported_error,
    validate,
)
from submodels.petri.net import PetriNet
from submodels.petri.transitions import Immediate, Timed

_HIGH_LEVEL_TAGS = ("hlinitialMarking", "hlinscription", "namedsort")
# This matches each colour's name in a list such as `Default,1,Red,0`, outside any brackets.
_COLOUR_NAME = re.compile(r"(?:^|,)\s*([^\W\d][\w ]*),(?![^(\[]*[)\]])")
_PIPE_TOKEN_COUNT = re.compile(r"#\(([^(),]*),([^(),]*)\)")  # #(place, colour)
_PIPE_CAPACITY = re.compile(r"\bcap\s*\(([^()]*)\)")  # cap(place)
# By these attributes of <toolspecific>, PIPE takes a node's marking or rate from a <definition>.
_PIPE_LINKS = {"place": "markingDefinition", "transition": "rateDefinition"}

# An `ElementSchema` lists an element's allowed attributes and then its children, separated by "|".
_ANNOTATIONS = "name|graphics|toolspecific|description"
_LAYOUT = "id|name|displayName|x|y|angle|(position|nameOffset|markingOffset)[XY]"
_NODES = "page|place|transition|arc|referencePlace|referenceTransition|definition"
_IGNORED = "labels|note|token|tokenclass|stategroup|finalmarkings|declaration"
_LABELS = {  # Each of these may be an attribute or a child.
    "place": "initialMarking|capacity|tagged",
    "transition": "rate|weight|timed|infiniteServer|priority|guard|tagged",
    "arc": "inscription|type|arctype|tagged",
}
_SCHEMA = {
    "pnml": ElementSchema(
        "schemaLocation|noNamespaceSchemaLocation|version", f"net|module|{_ANNOTATIONS}"
    ),
    "module": ElementSchema("id|name", f"net|{_ANNOTATIONS}"),
    "net": ElementSchema("id|name|type|active", f"{_NODES}|{_IGNORED}|{_ANNOTATIONS}"),
    "page": ElementSchema("id|name", f"{_NODES}|{_IGNORED}|{_ANNOTATIONS}"),
    "place": ElementSchema(f"{_LABELS['place']}|{_LAYOUT}", f"{_LABELS['place']}|{_ANNOTATIONS}"),
    "transition": ElementSchema(
        f"{_LABELS['transition']}|{_LAYOUT}", f"{_LABELS['transition']}|orientation|{_ANNOTATIONS}"
    ),
    "arc": ElementSchema(
        f"source|target|{_LABELS['arc']}|{_LAYOUT}", f"{_LABELS['arc']}|arcpath|{_ANNOTATIONS}"
    ),
    "referencePlace": ElementSchema("id|ref", _ANNOTATIONS),
    "referenceTransition": ElementSchema("id|ref", _ANNOTATIONS),
    "definition": ElementSchema(
        f"expression|defType|type|border|width|height|{_LAYOUT}", _ANNOTATIONS
    ),
} | dict.fromkeys(
    "|".join(_LABELS.values()).split("|"),
    ElementSchema("value", "value|text|graphics|toolspecific"),
)
# The standard lets a reader skip another tool's data. Data whose name has one of these words may
# change the net's behaviour, so it is rejected instead.
_BEHAVIOURAL_WORDS = {"distribution", "rate", "delay", "weight", "priority", "guard", "server"}
_BEHAVIOURAL_WORDS |= {"servers", "immediate", "inhibitor", "reset", "capacity", "external"}


def read_pnml(
    root: Element, wanted: str | None, overrides: Mapping[str, Any], measures: Mapping[str, Any]
) -> PetriNet:
    """Return the net whose id is `wanted`, or the only net, of a <pnml> or a bare <net>.

    `overrides` replace the values of the file's parameters, and `measures` are added to the net.
    """
    _, net = select_net(((each.get("id", ""), each) for each in root.iter("net")), wanted)
    _check_uncoloured(net)
    validate(root if wanted is None else net, _SCHEMA)
    nodes = _flatten_pages(net)
    places = _with_tag(nodes, "place")
    transitions = _with_tag(nodes, "transition")
    arcs = _with_tag(nodes, "arc")
    for node in places + transitions + arcs:
        _check_labels(node)
    _check_ids(places + transitions)

    definitions = _with_tag(nodes, "definition")
    builder = NetBuilder(
        {_definition_name(each): FileParameter(each.get("expression")) for each in definitions},
        overrides,
    )
    builder.place_names = _names_by_id(places)
    builder.translate_dialect = partial(_translate_pipe_syntax, builder)
    for node, name in zip(places, builder.place_names.values(), strict=True):
        linked = _linked_parameter(node, definitions)
        tokens = linked or _token_count(node, "initialMarking", default="0")
        capacity = _token_count(node, "capacity", default="0")  # 0 means no limit.
        builder.add_place(name, tokens, capacity)
    transition_names = _names_by_id(transitions)
    for node, name in zip(transitions, transition_names.values(), strict=True):
        _add_transition(builder, node, name, _linked_parameter(node, definitions))
    references = _reference_targets(nodes)
    for arc in arcs:
        _add_arc(builder, arc, transition_names, references)
    result = builder.build(measures)
    if transitions and not any(_has_timing(node) for node in transitions):
        checks.warn(
            "The net has no timing: no transition has a <rate> or <timed>. Each is read as timed, "
            "at rate 1, so its results say nothing of a real plant."
        )
    return result


def _label(node: Element, tag: str, default: str = "") -> str:
    """Return the value of a node's label, from wherever the file's dialect puts it."""
    label = node.find(tag)
    if label is None:
        return node.get(tag, "").strip() or default
    candidates = label.findtext("value"), label.findtext("text"), label.get("value"), label.text
    return next((text.strip() for text in candidates if text and text.strip()), default)


def _boolean_label(node: Element, tag: str, default: str) -> bool:
    value = _label(node, tag, default).lower()
    if value not in ("true", "false", "1", "0"):
        raise ModelError(f"<{tag}> of {node.get('id')!r} is {value!r}. Write true or false.")
    return value in ("true", "1")


def _token_count(node: Element, tag: str, default: str) -> str:
    """Return the count in a label that is written `1` or, with PIPE's colour, `Default,1`."""
    value = _label(node, tag, default)
    prefix, *colours_and_counts = _COLOUR_NAME.split(value)
    if prefix or not colours_and_counts:
        return value
    counts = dict(zip(colours_and_counts[::2], colours_and_counts[1::2], strict=True))
    if any(colour != "Default" and count.strip() != "0" for colour, count in counts.items()):
        raise coloured_net_error(f"the {node.tag} {node.get('id')!r} has {value!r}")
    return counts.get("Default", "0")


def _flatten_pages(net: Element) -> list[Element]:
    """Return the children of a net and of all its nested pages, in the order of the file."""
    nodes, stack = [], list(net)[::-1]
    while stack:
        node = stack.pop()
        if node.tag == "page":
            stack += list(node)[::-1]
        else:
            nodes.append(node)
    return nodes


def _with_tag(nodes: list[Element], tag: str) -> list[Element]:
    return [node for node in nodes if node.tag == tag]


def _check_uncoloured(net: Element) -> None:
    for node in net.iter():
        if node.tag in _HIGH_LEVEL_TAGS:
            raise coloured_net_error(f"it has a <{node.tag}>")


def _check_labels(node: Element) -> None:
    """Reject what the schema cannot see: repeated labels, behavioural tool data and <tagged>."""
    subject = f"the {node.tag} {node.get('id')!r}"
    for tag, count in Counter(child.tag for child in node).items():
        if count > 1 and tag in _SCHEMA:
            raise ModelError(f"{subject} has {count} of <{tag}>. Keep one.")
    for child in (each for tool_data in node.iter("toolspecific") for each in tool_data.iter()):
        attributes = [name for name in child.attrib if name != _PIPE_LINKS.get(node.tag)]
        for name in (child.tag, child.get("key", ""), *attributes):
            words = {word.lower() for word in re.findall("[A-Z]?[a-z]+", name)}
            if behavioural := _BEHAVIOURAL_WORDS & words:
                raise unsupported_error(
                    f"{subject} has a tool's own {behavioural.pop()} ({name!r})",
                    "Use <timed> and <rate>, or remove it if it has no effect.",
                )
    if _boolean_label(node, "tagged", default="false"):
        raise unsupported_error(f"{subject} is tagged", "Remove the tag.")


def _check_ids(nodes: list[Element]) -> None:
    for node_id, count in Counter(node.get("id", "").strip() for node in nodes).items():
        if count > 1 or not node_id:
            raise ModelError(
                f"each place and transition needs an id of its own, but {node_id!r} is not one."
            )


def _names_by_id(nodes: list[Element]) -> dict[str, str]:
    """Return a distinct name for each node's id.

    A node whose name is missing or shared is named by its id. If names still clash, every node is
    named by its id.
    """
    ids = [node.get("id", "").strip() for node in nodes]
    names = [_label(node, "name", node_id) for node, node_id in zip(nodes, ids, strict=True)]
    uses = Counter(names)
    names = [name if uses[name] == 1 else node_id for name, node_id in zip(names, ids, strict=True)]
    return dict(zip(ids, names if len(set(names)) == len(names) else ids, strict=True))


def _has_timing(transition: Element) -> bool:
    is_linked = transition.find("toolspecific[@rateDefinition]") is not None
    return is_linked or any(_label(transition, tag) for tag in ("rate", "weight", "timed"))


def _definition_name(definition: Element) -> str:
    return str(definition.get("name") or definition.get("id"))


def _linked_parameter(node: Element, definitions: list[Element]) -> str:
    """Return the quoted name of the parameter that gives a node its rate or marking, or ''."""
    links = (each.get(_PIPE_LINKS[node.tag]) for each in node.iterfind("toolspecific"))
    if not (link := next(filter(None, links), None)):
        return ""
    # A link is a definition's id or, failing that, its name.
    names = {_definition_name(each): _definition_name(each) for each in definitions}
    names |= {each.get("id", ""): _definition_name(each) for each in definitions}
    if link not in names:
        raise checks.unknown_name_error(
            f"The {node.tag} {node.get('id')!r}", "definition", link, names
        )
    return '"' + names[link].replace('"', '""') + '"'


def _translate_pipe_syntax(builder: NetBuilder, text: str) -> str:
    """Replace PIPE's `#(p, Default)` by `#p`, and `cap(p)` by the capacity, or 0 if it has none."""

    def token_count(match: re.Match[str]) -> str:
        if match[2].strip() != "Default":
            raise coloured_net_error(f"it counts {match[0]}")
        return f"#{quote_name(match[1].strip())}"

    def capacity(match: re.Match[str]) -> str:
        place = builder.place_names.get(match[1].strip(), match[1].strip())
        if place not in builder.places:
            raise checks.unknown_name_error(match[0], "place", place, builder.places)
        return str(builder.capacities.get(place, 0))

    return _PIPE_CAPACITY.sub(capacity, _PIPE_TOKEN_COUNT.sub(token_count, text))


def _reference_targets(nodes: list[Element]) -> dict[str | None, str]:
    """Map the id of each <referencePlace> and <referenceTransition> to the id that it refers to."""
    references = (node for node in nodes if node.tag.startswith("reference"))
    return {node.get("id"): node.get("ref", "") for node in references}


def _follow_references(node_id: str, references: Mapping[Any, str]) -> str:
    for _ in range(len(references)):  # The bound ends a cycle of references.
        if node_id not in references:
            break
        node_id = references[node_id]
    return node_id.strip()


def _add_transition(builder: NetBuilder, node: Element, name: str, linked_parameter: str) -> None:
    owner, is_timed = f"Transition {name!r}", _boolean_label(node, "timed", default="true")
    field, fallback = ("rate", "weight") if is_timed else ("weight", "rate")
    text = linked_parameter or _label(node, field, _label(node, fallback, default="1"))
    speed = builder.file_expression(owner, field, text)
    guard = builder.file_expression(owner, "guard", _label(node, "guard", default="True"))
    if is_timed:
        servers = math.inf if _boolean_label(node, "infiniteServer", default="false") else 1
        builder.add_transition(Timed, name, rate=speed, servers=servers, guard=guard)
    else:
        priority = builder.file_constant(owner, "priority", _label(node, "priority", default="1"))
        builder.add_transition(Immediate, name, weight=speed, priority=priority, guard=guard)


def _add_arc(
    builder: NetBuilder, arc: Element, transitions: Mapping[str, str], references: Mapping[Any, str]
) -> None:
    """Add an arc to its transition. `transitions` maps the ids of transitions to their names."""
    places = builder.place_names
    source = _follow_references(arc.get("source", ""), references)
    target = _follow_references(arc.get("target", ""), references)
    kind = _label(arc, "type", _label(arc, "arctype", default="normal")).lower()
    if kind not in ("normal", "inhibitor", "inhibition"):
        raise unsupported_error(f"the arc {arc.get('id')!r} is of type {kind!r}", "Use plain arcs.")
    if source in places and target in transitions:
        arc_kind = "inputs" if kind == "normal" else "inhibitors"
        place, transition = places[source], transitions[target]
    elif source in transitions and target in places and kind == "normal":
        arc_kind = "outputs"
        place, transition = places[target], transitions[source]
    else:
        raise ModelError(
            f"the {kind} arc {arc.get('id')!r} from {source!r} to {target!r} does not join a "
            "place of the net to one of its transitions. Correct or remove it."
        )
    owner = f"The arc between {place!r} and {transition!r}"
    text = _token_count(arc, "inscription", default="1")
    multiplicity = builder.file_expression(owner, "multiplicity", text)
    if isinstance(multiplicity, str) and re.search(r"/|\d\.\d", multiplicity):
        multiplicity = f"Floor[{multiplicity}]"  # PIPE rounds a fractional multiplicity down.
    builder.add_arc(arc_kind, transition, place, multiplicity)
