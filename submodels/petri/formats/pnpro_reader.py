"""The reader of GreatSPN's project files (PNPRO).

A file that release 0.1.0 wrote is recognised by its attribute `time-unit`. Its expressions have
this library's meaning, and not GreatSPN's.

A page is a <gspn> element, which holds one net. A template is a parameter whose value is set for
each analysis. The attributes `own-...` hold the original values that `pnpro_writer` translated.
"""

import math
import re
from collections.abc import Mapping
from functools import partial
from typing import Any
from xml.etree.ElementTree import Element

from hierarchy import ModelError
from hierarchy.base import checks
from submodels.petri.expressions import Expression
from submodels.petri.formats.builder import FileParameter, NetBuilder, select_net
from submodels.petri.formats.densities import parse_density
from submodels.petri.formats.pnpro_writer import GREATSPN_ARC_KINDS, TRANSLATED_ATTRIBUTES, checksum
from submodels.petri.formats.schema import (
    ElementSchema,
    coloured_net_error,
    unsupported_error,
    validate,
)
from submodels.petri.net import PetriNet
from submodels.petri.transitions import Immediate, Timed

_LABELS = "label|partition|superpos|delay|nservers|weight|priority|guard|mult|multiplicity"
_LAYOUT = rf"x|y|width|height|rotation|magnets|alt-name-fn|shown-as|({_LABELS})-[xyk]"
_NODE = f"name|superposition-tags|{_LAYOUT}"
_ORIGINALS = f"own-(name|checksum|{'|'.join(TRANSLATED_ATTRIBUTES)})"
_SCHEMA = {
    "project": ElementSchema("name|version", "gspn|dta|measures|resource-list"),
    "gspn": ElementSchema("name|zoom|view-.+|show-.+|(own-)?time-unit", "nodes|edges|own-measures"),
    "nodes": ElementSchema("", "place|transition|constant|template|text-box"),
    "place": ElementSchema(f"marking|type|domain|partition|capacity|own-name|{_NODE}"),
    "transition": ElementSchema(f"type|delay|nservers|weight|priority|guard|{_ORIGINALS}|{_NODE}"),
    "constant": ElementSchema(f"value|consttype|domain|{_NODE}"),
    "template": ElementSchema(f"type|last-binding|{_NODE}"),
    "edges": ElementSchema("", "arc"),
    "arc": ElementSchema(
        f"head|tail|kind|type|mult|multiplicity|broken|(head|tail)-magnet|{_ORIGINALS}|{_LAYOUT}",
        "point",
    ),
    "own-measures": ElementSchema("", "own-measure"),
}


def read_pnpro(
    root: Element, wanted: str | None, overrides: Mapping[str, Any], measures: Mapping[str, Any]
) -> PetriNet:
    """Return the net called `wanted`, or the only net, of a <project>.

    `overrides` replace the values of the file's parameters, and `measures` are added to the net.
    """
    pages = ((page.get("name", ""), page) for page in root.findall("gspn"))
    title, page = select_net(pages, wanted)
    nodes = page.findall("nodes/*")
    for node in nodes:
        _check_node_kind(node)
    # If one page is wanted, the other pages may hold anything.
    validate(root if wanted is None else page, _SCHEMA)
    sections = [each for each in root.findall("measures") if each.get("gspn-name", title) == title]
    is_greatspn = "time-unit" not in page.attrib
    builder = NetBuilder(_file_parameters(nodes, sections), overrides, greatspn=is_greatspn)
    reader = _PnproElementReader(builder, nodes)
    for node in nodes:
        if node.tag == "place":
            reader.add_place(node)
        elif node.tag == "transition":
            reader.add_transition(node)
    _warn_of_ignored_tie_breaking(nodes)
    for arc in page.findall("edges/*"):
        reader.add_arc(arc)
    time_unit = _attribute(page, "own-time-unit", _attribute(page, "time-unit", "h"))
    return builder.build({**_saved_measures(page, sections), **measures}, time_unit)


def _attribute(element: Element, name: str, default: str | None = None) -> str:
    """Return an attribute, or `default` if it is missing or blank. Without one, it is required."""
    value = element.get(name, "")
    if value.strip():
        return value
    if default is None:
        raise ModelError(f"a <{element.tag}> has no {name}. Save the file again from GreatSPN.")
    return default


def _check_node_kind(node: Element) -> None:
    """Reject colours, and any place or transition of a kind that is not supported."""
    name, kind = node.get("name", ""), _attribute(node, "type", "")
    if node.tag.startswith("color"):
        raise coloured_net_error(f"it has a <{node.tag}> {name!r}")
    if _attribute(node, "domain", ""):
        raise coloured_net_error(f"it has a <{node.tag}> {name!r} with a colour domain")
    if node.tag == "place" and kind not in ("", "DISCRETE"):
        raise unsupported_error(f"the place {name!r} is {kind}", "Make it discrete.")
    if node.tag == "transition" and kind not in ("", "EXP", "IMM", "GEN"):
        remedy = "Use EXP, IMM or GEN."
        raise unsupported_error(f"the transition {name!r} is of type {kind}", remedy)


def _warn_of_ignored_tie_breaking(nodes: list[Element]) -> None:
    """Warn if general transitions differ in priority or weight, which the simulation ignores."""
    general = [node for node in nodes if node.tag == "transition" and node.get("type") == "GEN"]
    for field in ("priority", "weight"):
        if len({_attribute(node, field, "1").strip().removesuffix(".0") for node in general}) > 1:
            checks.warn(
                f"The net's general transitions differ in {field}, which is not read. Transitions "
                "that are due at the same time are equally likely to fire first."
            )


def _file_parameters(nodes: list[Element], sections: list[Element]) -> dict[str, FileParameter]:
    """Return the net's constants and templates.

    A template takes the first single value that one of the <measures> `sections` assigns to it, or
    else its last binding in the editor.
    """
    assigned: dict[str | None, str | None] = {}
    for assignment in (each for section in sections for each in section.iter("assignment")):
        if assignment.get("bind-model", "SINGLE_VALUE") == "SINGLE_VALUE":
            assigned.setdefault(assignment.get("varname"), assignment.get("single-val"))
    parameters = {}
    for node in (node for node in nodes if node.tag in ("constant", "template")):
        name, kind = _attribute(node, "name"), node.get("consttype") or node.get("type")
        binding = assigned.get(name) or node.get("last-binding") or None
        value = _attribute(node, "value") if node.tag == "constant" else binding
        is_integer = kind == "INTEGER" if kind else bool(re.fullmatch(r"\s*\d+\s*", value or ""))
        parameters[name] = FileParameter(value, is_integer)
    return parameters


def _saved_measures(page: Element, sections: list[Element]) -> dict[str, str]:
    """Return the measures that `write_net` saved. Release 0.1.0 put them in the `sections`."""
    measures = {
        _attribute(measure, "name"): _attribute(measure, "value")
        for measure in page.findall("own-measures/*")
    }
    for formula in (each for section in sections for each in section.iterfind(".//*[@measure]")):
        measures[_attribute(formula, "measure")] = _attribute(formula, "expr")
    return measures


def _names_by_identifier(nodes: list[Element], tag: str) -> dict[str, str]:
    """Map each node's name in the file to its original name, which the writer may have changed."""
    return {
        _attribute(node, "name"): node.get("own-name") or _attribute(node, "name")
        for node in nodes
        if node.tag == tag
    }


class _PnproElementReader:
    """A reader that adds the places, transitions and arcs of one net to a `NetBuilder`."""

    def __init__(self, builder: NetBuilder, nodes: list[Element]) -> None:
        self._builder = builder
        builder.place_names = _names_by_identifier(nodes, "place")
        self._transition_names = _names_by_identifier(nodes, "transition")

    def _original(self, element: Element, name: str) -> str | None:
        """Return the value that `write_net` saved, or None if there is none or it is outdated."""
        # The checksum detects a later edit in GreatSPN. Files of release 0.1.0 are not checked.
        is_current = element.get("own-checksum") == checksum(element) or not self._builder.greatspn
        return element.get(f"own-{name}") if is_current else None

    def _expression(self, owner: str, element: Element, name: str, default: str) -> Expression:
        """Read an attribute that holds an expression, preferring the saved original."""
        if (original := self._original(element, name)) is not None:
            return self._builder.native_expression(owner, name, original)
        text, is_integer = _attribute(element, name, default), name not in ("delay", "weight")
        return self._builder.file_expression(owner, name, text, integer=is_integer)

    def add_place(self, node: Element) -> None:
        name = self._builder.place_names[_attribute(node, "name")]
        tokens, capacity = _attribute(node, "marking", "0"), _attribute(node, "capacity", "0")
        self._builder.add_place(name, tokens, capacity)  # A capacity of 0 means no limit.

    def add_transition(self, node: Element) -> None:
        name = self._transition_names[_attribute(node, "name")]
        owner, builder, kind = (
            f"Transition {name!r}",
            self._builder,
            _attribute(node, "type", "EXP"),
        )
        guard = self._expression(owner, node, "guard", "True")
        if kind == "IMM":
            weight = self._expression(owner, node, "weight", "1")
            priority_text = self._original(node, "priority") or _attribute(node, "priority", "1")
            priority = builder.file_constant(owner, "priority", priority_text)
            builder.add_transition(Immediate, name, guard=guard, weight=weight, priority=priority)
        elif kind == "GEN":
            evaluate = partial(builder.file_expression, owner, "delay")
            delay = parse_density(name, _attribute(node, "delay", "1.0"), evaluate)
            servers = self._servers(owner, node, default="Single")
            builder.add_transition(Timed, name, guard=guard, delay=delay, servers=servers)
        else:
            rate = self._expression(owner, node, "delay", "1")  # For EXP, "delay" holds the rate.
            # GreatSPN takes a marking-dependent rate as the total rate of all servers.
            is_total_rate = (
                isinstance(rate, str) and builder.greatspn and not self._original(node, "delay")
            )
            servers = 1 if is_total_rate else self._servers(owner, node, default="Infinite")
            builder.add_transition(Timed, name, guard=guard, rate=rate, servers=servers)

    def _servers(self, owner: str, node: Element, default: str) -> float:
        text = self._original(node, "nservers") or _attribute(node, "nservers", default)
        keyword_value = {"infinite": math.inf, "single": 1}.get(text.strip().lower())
        return keyword_value or self._builder.file_constant(owner, "nservers", text)

    def add_arc(self, arc: Element) -> None:
        """Add an arc of any version of the format.

        `kind` was called `type` before version 110, and `mult` was `multiplicity` before 120.
        """
        kind = arc.get("kind") or arc.get("type")
        head, tail = _attribute(arc, "head"), _attribute(arc, "tail")
        places, transitions = self._builder.place_names, self._transition_names
        if kind in ("INPUT", "OUTPUT", "INPUT_OR_OUTPUT") and (head in places) != (tail in places):
            kind = "OUTPUT" if head in places else "INPUT"  # GreatSPN goes by the arc's ends alone.
        if kind not in GREATSPN_ARC_KINDS:
            remedy = f"Use {', '.join(GREATSPN_ARC_KINDS)}."
            raise unsupported_error(f"it has an arc of kind {kind!r}", remedy)
        place, transition = (head, tail) if kind == "OUTPUT" else (tail, head)
        place, transition = places.get(place, place), transitions.get(transition, transition)
        owner = f"The arc between {place!r} and {transition!r}"
        multiplicity = self._expression(owner, arc, "mult", _attribute(arc, "multiplicity", "1"))
        self._builder.add_arc(GREATSPN_ARC_KINDS[kind], transition, place, multiplicity)
