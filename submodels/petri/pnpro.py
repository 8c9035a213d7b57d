"""GreatSPN's project files.

The format has no capacities and no named measures. They are written in attributes that GreatSPN
ignores, and capacities also as guards, so that the net behaves the same there.
"""

import math
from collections.abc import Mapping
from typing import Any
from xml.etree.ElementTree import Element, SubElement

from hierarchy import ModelError
from submodels.petri.draft import Draft, chosen, coloured, unsupported
from submodels.petri.expressions import Expression, code_of, quoted, text
from submodels.petri.net import PetriNet
from submodels.petri.transitions import ARCS, Immediate, Timed

_SIDES = dict(zip(("INPUT", "OUTPUT", "INHIBITOR"), ARCS, strict=True))
_NODES = ("place", "transition", "constant", "template", "text-box")


def _get(element: Element, name: str, default: str | None = None) -> str:
    value = element.get(name, "")
    if value.strip():
        return value
    if default is None:
        raise ModelError(f"a <{element.tag}> has no {name}. Save the file again from GreatSPN.")
    return default


def _parameters(nodes: list[Element], sections: list[Element]) -> dict[str, str | None]:
    assigned: dict[str | None, str | None] = {}
    for assignment in (each for section in sections for each in section.iter("assignment")):
        if assignment.get("bind-model", "SINGLE_VALUE") == "SINGLE_VALUE":
            assigned.setdefault(assignment.get("varname"), assignment.get("single-val"))
    return {
        _get(node, "name"): _get(node, "value")
        if node.tag == "constant"
        else assigned.get(node.get("name")) or node.get("last-binding") or None
        for node in nodes
        if node.tag in ("constant", "template")
    }


def read(
    root: Element, wanted: str | None, parameters: Mapping[str, Any], measures: Mapping[str, Any]
) -> PetriNet:
    """The net of a <project>."""
    title, page = chosen(((each.get("name", ""), each) for each in root.findall("gspn")), wanted)
    nodes = page.findall("nodes/*")
    for node in nodes:
        subject = f"it has a <{node.tag}> {node.get('name', '')!r}"
        if node.tag.startswith("color") or _get(node, "domain", ""):
            raise coloured(subject if node.tag != "place" else f"{subject} with a colour domain")
        if node.tag not in _NODES:
            raise unsupported(subject, "Remove it.")
    sections = [each for each in root.findall("measures") if each.get("gspn-name", title) == title]
    draft = Draft(_parameters(nodes, sections), parameters)
    for node in nodes:
        if node.tag == "place":
            name = _get(node, "name")
            if _get(node, "type", "DISCRETE") != "DISCRETE":
                raise unsupported(f"the place {name!r} is {node.get('type')}", "Make it discrete.")
            draft.add_place(name, _get(node, "marking", "0"), _get(node, "capacity", "0"))
        elif node.tag == "transition":
            _read_transition(draft, node)
    for arc in page.findall("edges/*"):
        if (kind := arc.get("kind")) not in _SIDES:
            raise unsupported(f"it has an arc of kind {kind!r}", f"Use {', '.join(_SIDES)}.")
        ends = _get(arc, "head"), _get(arc, "tail")
        transition, place = ends[::-1] if kind == "OUTPUT" else ends
        draft.add_arc(_SIDES[kind], transition, place, _get(arc, "mult", "1"))
    formulas = (each for section in sections for each in section.iterfind(".//formula[@measure]"))
    saved = {_get(each, "measure"): _get(each, "expr") for each in formulas}
    return draft.net({**saved, **measures}, _get(page, "time-unit", "h"))


def _read_transition(draft: Draft, node: Element) -> None:
    name, kind = _get(node, "name"), _get(node, "type", "EXP")
    owner = f"Transition {name!r}"
    guard = draft.expression(owner, "guard", _get(node, "own-guard", _get(node, "guard", "True")))
    if kind == "IMM":
        weight = draft.expression(owner, "weight", _get(node, "weight", "1"))
        priority = draft.number(owner, "priority", _get(node, "priority", "1"))
        draft.add_transition(Immediate, name, guard=guard, weight=weight, priority=priority)
    elif kind == "EXP":
        count = _get(node, "nservers", "Infinite")
        servers = {"infinite": math.inf, "single": 1}.get(count.strip().lower())
        rate = draft.expression(owner, "delay", _get(node, "delay", "1"))
        servers = servers or draft.number(owner, "nservers", count)
        draft.add_transition(Timed, name, guard=guard, rate=rate, servers=servers)
    else:
        what = "has a general distribution (GEN)" if kind == "GEN" else f"is of type {kind}"
        raise unsupported(f"the transition {name!r} {what}", "Use exponential stages (EXP).")


def _written(expression: Expression) -> str:
    return text(code_of(expression))


def _guards(net: PetriNet, transition: Timed | Immediate) -> dict[str, str]:
    own = "True" if transition.guard is None else str(transition.guard or "False")
    room = [
        f"#{quoted(place)} - ({transition.inputs.get(place, 0)}) + ({size}) "
        f"<= {net.capacities[place]}"
        for place, size in transition.outputs.items()
        if place in net.capacities
    ]
    return {"guard": " && ".join([f"({own})", *room]), "own-guard": own} if room else {"guard": own}


def write(net: PetriNet) -> Element:
    """The <project> of a net, with its places in one row and its transitions in another."""
    root = Element("project", name="net", version="121")
    page = SubElement(root, "gspn", {"name": "net", "time-unit": net.time_unit})
    nodes, edges = SubElement(page, "nodes"), SubElement(page, "edges")
    for k, (name, tokens) in enumerate(net.places.items()):
        place = SubElement(nodes, "place", name=name, marking=str(tokens), x=f"{4 + 6 * k}", y="4")
        if name in net.capacities:
            place.set("capacity", str(net.capacities[name]))
    for k, each in enumerate(net.transitions):
        if isinstance(each, Timed):
            servers = "Infinite" if each.servers == math.inf else str(each.servers)
            fields = {"type": "EXP", "delay": _written(each.rate), "nservers": servers}
        else:
            fields = {
                "type": "IMM",
                "weight": _written(each.weight),
                "priority": str(each.priority),
            }
        fields |= _guards(net, each)
        SubElement(nodes, "transition", fields, name=each.name, x=f"{4 + 6 * k}", y="16")
        for kind, side in _SIDES.items():
            for name, size in getattr(each, side).items():
                head, tail = (name, each.name) if kind == "OUTPUT" else (each.name, name)
                SubElement(edges, "arc", head=head, tail=tail, kind=kind, mult=_written(size))
    if net.measures:
        section = SubElement(root, "measures", {"gspn-name": "net", "name": "measures"})
        SubElement(section, "assignments")
        SubElement(section, "greatspn")
        formulas = SubElement(section, "formulas")
        for name, measure in net.measures.items():
            SubElement(formulas, "formula", language="PERF", expr=_written(measure), measure=name)
    return root
