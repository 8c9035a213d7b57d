"""GreatSPN's project files.

Those of release 0.1.0 have a `time-unit`, and mean what the same text means in Python.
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
from submodels.petri.formats import densities, schema
from submodels.petri.formats.builder import Draft, Parameter, chosen
from submodels.petri.formats.pnpro_writer import REWORDED, SIDES, checksum
from submodels.petri.formats.schema import Known, coloured, unsupported
from submodels.petri.net import PetriNet
from submodels.petri.transitions import Immediate, Timed

_LABELS = "label|partition|superpos|delay|nservers|weight|priority|guard|mult|multiplicity"
_LAYOUT = rf"x|y|width|height|rotation|magnets|alt-name-fn|shown-as|({_LABELS})-[xyk]"
_NODE = f"name|superposition-tags|{_LAYOUT}"
_OWN = f"own-(name|checksum|{'|'.join(REWORDED)})"
_VOCABULARY = {
    "project": Known("name|version", "gspn|dta|measures|resource-list"),
    "gspn": Known("name|zoom|view-.+|show-.+|(own-)?time-unit", "nodes|edges|own-measures"),
    "nodes": Known("", "place|transition|constant|template|text-box"),
    "place": Known(f"marking|type|domain|partition|capacity|own-name|{_NODE}"),
    "transition": Known(f"type|delay|nservers|weight|priority|guard|{_OWN}|{_NODE}"),
    "constant": Known(f"value|consttype|domain|{_NODE}"),
    "template": Known(f"type|last-binding|{_NODE}"),
    "edges": Known("", "arc"),
    "arc": Known(
        f"head|tail|kind|type|mult|multiplicity|broken|(head|tail)-magnet|{_OWN}|{_LAYOUT}", "point"
    ),
    "own-measures": Known("", "own-measure"),
}


def _get(element: Element, name: str, default: str | None = None) -> str:
    value = element.get(name, "")
    if value.strip():
        return value
    if default is None:
        raise ModelError(f"a <{element.tag}> has no {name}. Save the file again from GreatSPN.")
    return default


def read(
    root: Element, wanted: str | None, parameters: Mapping[str, Any], measures: Mapping[str, Any]
) -> PetriNet:
    """The net of a <project>."""
    title, page = chosen(((each.get("name", ""), each) for each in root.findall("gspn")), wanted)
    nodes = page.findall("nodes/*")
    for node in nodes:
        _refuse_another_kind(node)
    schema.check(root if wanted is None else page, _VOCABULARY)
    sections = [each for each in root.findall("measures") if each.get("gspn-name", title) == title]
    draft = Draft(_parameters(nodes, sections), parameters, greatspn="time-unit" not in page.attrib)
    reader = _Reader(draft, nodes)
    for node in nodes:
        if node.tag == "place":
            name = reader.names[node.tag][_get(node, "name")]
            draft.add_place(name, _get(node, "marking", "0"), _get(node, "capacity", "0"))
        elif node.tag == "transition":
            reader.add_transition(node)
    _warn_of_ranked_delays(nodes)
    for arc in page.findall("edges/*"):
        reader.add_arc(arc)
    saved = {_get(each, "name"): _get(each, "value") for each in page.findall("own-measures/*")}
    for formula in (each for section in sections for each in section.iterfind(".//*[@measure]")):
        saved[_get(formula, "measure")] = _get(formula, "expr")
    unit = _get(page, "own-time-unit", _get(page, "time-unit", "h"))
    return draft.net({**saved, **measures}, unit)


def _refuse_another_kind(node: Element) -> None:
    name, kind = node.get("name", ""), _get(node, "type", "")
    if node.tag.startswith("color"):
        raise coloured(f"it has a <{node.tag}> {name!r}")
    if _get(node, "domain", ""):
        raise coloured(f"it has a <{node.tag}> {name!r} with a colour domain")
    if node.tag == "place" and kind not in ("", "DISCRETE"):
        raise unsupported(f"the place {name!r} is {kind}", "Make it discrete.")
    if node.tag == "transition" and kind not in ("", "EXP", "IMM", "GEN"):
        raise unsupported(f"the transition {name!r} is of type {kind}", "Use EXP, IMM or GEN.")


def _warn_of_ranked_delays(nodes: list[Element]) -> None:
    general = [node for node in nodes if node.tag == "transition" and node.get("type") == "GEN"]
    for field in ("priority", "weight"):
        if len({_get(node, field, "1").strip().removesuffix(".0") for node in general}) > 1:
            checks.warn(
                f"The net's general transitions differ in {field}, which is not read. Of those "
                "that are due at the same time, each is as likely to fire first."
            )


def _parameters(nodes: list[Element], sections: list[Element]) -> dict[str, Parameter]:
    assigned: dict[str | None, str | None] = {}
    for assignment in (each for section in sections for each in section.iter("assignment")):
        if assignment.get("bind-model", "SINGLE_VALUE") == "SINGLE_VALUE":
            assigned.setdefault(assignment.get("varname"), assignment.get("single-val"))
    found = {}
    for node in (node for node in nodes if node.tag in ("constant", "template")):
        name, kind = _get(node, "name"), node.get("consttype") or node.get("type")
        bound = assigned.get(name) or node.get("last-binding") or None
        value = _get(node, "value") if node.tag == "constant" else bound
        is_whole = kind == "INTEGER" if kind else bool(re.fullmatch(r"\s*\d+\s*", value or ""))
        found[name] = Parameter(value, is_whole)
    return found


class _Reader:
    """Adds transitions and arcs to a draft. `names` has each node's name by its identifier."""

    def __init__(self, draft: Draft, nodes: list[Element]) -> None:
        self._draft = draft
        self.names = {
            tag: {
                _get(node, "name"): node.get("own-name") or _get(node, "name")
                for node in nodes
                if node.tag == tag
            }
            for tag in ("place", "transition")
        }
        draft.aliases = self.names["place"]

    def _own(self, element: Element, name: str) -> str | None:
        """The text that `write_net` was given, unless the file has been edited since."""
        is_current = element.get("own-checksum") == checksum(element) or not self._draft.greatspn
        return element.get(f"own-{name}") if is_current else None

    def _field(self, owner: str, element: Element, name: str, default: str) -> Expression:
        if (own := self._own(element, name)) is not None:
            return self._draft.own_expression(owner, name, own)
        whole = name not in ("delay", "weight")
        return self._draft.expression(owner, name, _get(element, name, default), whole=whole)

    def add_transition(self, node: Element) -> None:
        name = self.names["transition"][_get(node, "name")]
        owner, draft = f"Transition {name!r}", self._draft
        guard = self._field(owner, node, "guard", "True")
        if _get(node, "type", "EXP") == "IMM":
            weight = self._field(owner, node, "weight", "1")
            rank = self._own(node, "priority") or _get(node, "priority", "1")
            priority = draft.number(owner, "priority", rank)
            draft.add_transition(Immediate, name, guard=guard, weight=weight, priority=priority)
            return
        if _get(node, "type", "EXP") == "GEN":
            value_of = partial(draft.expression, owner, "delay")
            delay = densities.read(name, _get(node, "delay", "1.0"), value_of)
            servers = self._servers(owner, node, "Single")
            draft.add_transition(Timed, name, guard=guard, delay=delay, servers=servers)
            return
        rate = self._field(owner, node, "delay", "1")
        is_whole_rate = isinstance(rate, str) and draft.greatspn and not self._own(node, "delay")
        servers = 1 if is_whole_rate else self._servers(owner, node, "Infinite")
        draft.add_transition(Timed, name, guard=guard, rate=rate, servers=servers)

    def _servers(self, owner: str, node: Element, default: str) -> float:
        count = self._own(node, "nservers") or _get(node, "nservers", default)
        named = {"infinite": math.inf, "single": 1}.get(count.strip().lower())
        return named or self._draft.number(owner, "nservers", count)

    def add_arc(self, arc: Element) -> None:
        """Before version 110 its kind is `type`, and before 120 its size is `multiplicity`."""
        kind, head, tail = arc.get("kind") or arc.get("type"), _get(arc, "head"), _get(arc, "tail")
        places, transitions = self.names["place"], self.names["transition"]
        if kind in ("INPUT", "OUTPUT", "INPUT_OR_OUTPUT") and (head in places) != (tail in places):
            kind = "OUTPUT" if head in places else "INPUT"  # GreatSPN goes by the ends alone
        if kind not in SIDES:
            raise unsupported(f"it has an arc of kind {kind!r}", f"Use {', '.join(SIDES)}.")
        place, transition = (head, tail) if kind == "OUTPUT" else (tail, head)
        place, transition = places.get(place, place), transitions.get(transition, transition)
        owner = f"The arc between {place!r} and {transition!r}"
        size = self._field(owner, arc, "mult", _get(arc, "multiplicity", "1"))
        self._draft.add_arc(SIDES[kind], transition, place, size)
