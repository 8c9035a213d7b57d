"""A net as a GreatSPN project.

What GreatSPN reads keeps to its grammar, and behaves there as the net does here. Whatever had to be
reworded for that is also kept as it was, in an attribute `own-...` that GreatSPN ignores.
"""

import math
import zlib
from collections.abc import Mapping
from xml.etree.ElementTree import Element, SubElement

from submodels.petri.expressions import Expression, code_of, quoted, text
from submodels.petri.formats import densities
from submodels.petri.formats import greatspn_syntax as syntax
from submodels.petri.formats.greatspn_syntax import CONDITION, REAL, WHOLE
from submodels.petri.net import PetriNet
from submodels.petri.transitions import ARCS, Immediate, Timed

SIDES = dict(zip(("INPUT", "OUTPUT", "INHIBITOR"), ARCS, strict=True))
REWORDED = ("delay", "nservers", "weight", "priority", "guard", "mult")
_UNLIMITED = 2**31 - 1


def checksum(element: Element) -> str:
    """Of what GreatSPN reads. If that is edited, the `own-...` attributes no longer hold."""
    return f"{zlib.crc32(repr([element.get(name) for name in REWORDED]).encode()):08x}"


def write(net: PetriNet) -> Element:
    """The <project> of a net, with its places in one row and its transitions in another."""
    names = syntax.identifiers([*net.places, *net.transition_names])
    places = dict(zip(net.places, names, strict=False))
    transitions = dict(zip(net.transition_names, names[len(places) :], strict=True))
    root = Element("project", name="net", version="121")
    page = SubElement(root, "gspn", {"name": "net", "own-time-unit": net.time_unit})
    nodes, edges = SubElement(page, "nodes"), SubElement(page, "edges")
    for k, (name, tokens) in enumerate(net.places.items()):
        place = _node(nodes, "place", name, places[name], k, y=4)
        place.set("marking", str(tokens))
        if name in net.capacities:
            place.set("capacity", str(net.capacities[name]))
    for k, each in enumerate(net.transitions):
        node = _node(nodes, "transition", each.name, transitions[each.name], k, y=16)
        node.set("type", "EXP" if isinstance(each, Timed) else "IMM")
        if isinstance(each, Timed) and each.delay is not None:
            density = densities.written(each.name, each.delay, lambda x: _written(x, REAL, places))
            node.attrib |= {"type": "GEN", "delay": density}
        _set_fields(node, _fields(net, each, places))
        for kind, side in SIDES.items():
            for name, size in getattr(each, side).items():
                ends = transitions[each.name], places[name]
                head, tail = ends[::-1] if kind == "OUTPUT" else ends
                arc = SubElement(edges, "arc", head=head, tail=tail, kind=kind)
                _set_fields(arc, {"mult": (_written(size, WHOLE, places), size)})
    if net.measures:
        _write_measures(root, page, net, places, transitions)
    return root


def _node(nodes: Element, tag: str, name: str, identifier: str, column: int, y: int) -> Element:
    node = SubElement(nodes, tag, name=identifier, x=str(4 + 6 * column), y=str(y))
    if name != identifier:
        node.set("own-name", name)
    return node


def _written(expression: Expression, wanted: int, places: Mapping[str, str]) -> str:
    return syntax.written(code_of(expression), wanted, places)


Fields = dict[str, tuple[str, Expression]]  # for each attribute: GreatSPN's text, and our own


def _set_fields(element: Element, fields: Fields) -> None:
    for name, (theirs, _) in fields.items():
        element.set(name, theirs)
    own = {
        f"own-{name}": ours if isinstance(ours, str) else text(code_of(ours))
        for name, (theirs, ours) in fields.items()
        if not _is_the_same(theirs, ours)
    }
    if own:
        element.attrib |= own | {"own-checksum": checksum(element)}


def _is_the_same(theirs: str, ours: Expression) -> bool:
    """Whether GreatSPN's text is a constant that reads back as ours."""
    if isinstance(ours, str):
        return theirs == ours and ours in ("True", "Infinite")
    return theirs.lstrip("0123456789.e+-") == "" and float(theirs) == ours


def _fields(net: PetriNet, transition: Timed | Immediate, places: Mapping[str, str]) -> Fields:
    guard = "True" if transition.guard is None else transition.guard
    fields: Fields = {"guard": (_written(_with_room(net, transition), CONDITION, places), guard)}
    if isinstance(transition, Immediate):
        # GreatSPN keeps priority 0 for timed transitions.
        shift = any(isinstance(each, Immediate) and not each.priority for each in net.transitions)
        return fields | {
            "weight": (_written(transition.weight, REAL, places), transition.weight),
            "priority": (str(transition.priority + shift), transition.priority),
        }
    rate = transition.rate
    servers = "Infinite" if transition.servers == math.inf else transition.servers
    fields["nservers"] = str(servers), servers
    if rate is None:
        return fields
    if isinstance(rate, str) and servers != 1:  # there, such a rate is the whole rate
        rate, fields["nservers"] = f"({rate}) * {_busy_servers(transition)}", ("1", servers)
    return fields | {"delay": (_written(rate, REAL, places), transition.speed)}


def _with_room(net: PetriNet, transition: Timed | Immediate) -> str:
    """The guard, and the capacities, which the format lacks."""
    conditions = [] if transition.guard is None else [f"({transition.guard})"]
    for place, size in transition.outputs.items():
        if place in net.capacities:
            taken = f" - ({transition.inputs[place]})" if place in transition.inputs else ""
            conditions.append(f"#{quoted(place)}{taken} + ({size}) <= {net.capacities[place]}")
    return " && ".join(conditions) or "True"


def _busy_servers(transition: Timed) -> str:
    """The lesser of its servers and its degree, as an expression."""
    sizes = {place: size for place, size in transition.inputs.items() if size != 0}
    bounds = [] if transition.servers == math.inf else [str(transition.servers)]
    for place, size in sizes.items():
        times = f"#{quoted(place)}" if size == 1 else f"Floor[#{quoted(place)} / ({size})]"
        bounds.append(
            f"If[({size}) == 0, {_UNLIMITED}, {times}]" if isinstance(size, str) else times
        )
    if not sizes:
        return "1"
    degree = f"Min[{', '.join(bounds)}]"
    if all(isinstance(size, str) for size in sizes.values()):
        return f"If[{' + '.join(f'({size})' for size in sizes.values())} == 0, 1, {degree}]"
    return degree


def _write_measures(
    root: Element,
    page: Element,
    net: PetriNet,
    places: Mapping[str, str],
    transitions: Mapping[str, str],
) -> None:
    """All of them for `read_net`, and those that its grammar can hold for GreatSPN."""
    own = SubElement(page, "own-measures")
    section = SubElement(root, "measures", {"gspn-name": "net", "name": "measures"})
    SubElement(section, "assignments")
    SubElement(section, "greatspn")
    formulas = SubElement(section, "formulas")
    for name, measure in net.measures.items():
        SubElement(own, "own-measure", name=name, value=text(code_of(measure)))
        if formula := syntax.measure(code_of(measure), places, transitions):
            SubElement(formulas, "formula", language="PERF", expr=formula, comment=name)
