"""The writer of GreatSPN's project files (PNPRO).

The attributes that GreatSPN reads follow its grammar, and give the net the behaviour that it has
here. Where a value had to be translated, the original is also saved, in an attribute `own-...` that
GreatSPN ignores and `read_net` prefers. An `Expression` is a number if it is constant, and
otherwise text.
"""

import math
import zlib
from collections.abc import Mapping
from functools import partial
from xml.etree.ElementTree import Element, SubElement

from submodels.petri.expressions import Expression, code_of, format_code, quote_name
from submodels.petri.formats import greatspn_syntax
from submodels.petri.formats.densities import format_density
from submodels.petri.formats.greatspn_syntax import CONDITION, INTEGER, MAX_INTEGER, REAL
from submodels.petri.net import PetriNet
from submodels.petri.transitions import ARC_KINDS, Immediate, Timed

GREATSPN_ARC_KINDS = dict(zip(("INPUT", "OUTPUT", "INHIBITOR"), ARC_KINDS, strict=True))
TRANSLATED_ATTRIBUTES = ("delay", "nservers", "weight", "priority", "guard", "mult")

# This maps an attribute's name to the text for GreatSPN and the original value.
Translations = dict[str, tuple[str, Expression]]


def checksum(element: Element) -> str:
    """Return a checksum of an element's TRANSLATED_ATTRIBUTES, as written for GreatSPN.

    The reader uses it to detect an edit, after which the `own-...` attributes are out of date.
    """
    values = [element.get(name) for name in TRANSLATED_ATTRIBUTES]
    return f"{zlib.crc32(repr(values).encode()):08x}"


def project_element(net: PetriNet) -> Element:
    """Return the <project> for a net, with its places in one row and its transitions in another."""
    identifiers = greatspn_syntax.unique_identifiers([*net.places, *net.transition_names])
    place_ids = dict(zip(net.places, identifiers, strict=False))
    transition_ids = dict(zip(net.transition_names, identifiers[len(place_ids) :], strict=True))
    root = Element("project", name="net", version="121")  # the version of the file format
    page = SubElement(root, "gspn", {"name": "net", "own-time-unit": net.time_unit})
    nodes, edges = SubElement(page, "nodes"), SubElement(page, "edges")
    for column, (name, tokens) in enumerate(net.places.items()):
        node = _add_node(nodes, "place", name, place_ids[name], column, y=4)
        node.set("marking", str(tokens))
        if name in net.capacities:
            node.set("capacity", str(net.capacities[name]))
    for column, transition in enumerate(net.transitions):
        identifier = transition_ids[transition.name]
        node = _add_node(nodes, "transition", transition.name, identifier, column, y=16)
        node.set("type", "EXP" if isinstance(transition, Timed) else "IMM")
        if isinstance(transition, Timed) and transition.delay is not None:
            format_number = partial(_translate, wanted_type=REAL, place_ids=place_ids)
            density = format_density(transition.name, transition.delay, format_number)
            node.attrib |= {"type": "GEN", "delay": density}
        _set_attributes(node, _transition_attributes(net, transition, place_ids))
        for greatspn_kind, arc_kind in GREATSPN_ARC_KINDS.items():
            for place, multiplicity in getattr(transition, arc_kind).items():
                ends = identifier, place_ids[place]
                head, tail = ends[::-1] if greatspn_kind == "OUTPUT" else ends
                arc = SubElement(edges, "arc", head=head, tail=tail, kind=greatspn_kind)
                translated = _translate(multiplicity, INTEGER, place_ids)
                _set_attributes(arc, {"mult": (translated, multiplicity)})
    if net.measures:
        _add_measures(root, page, net, place_ids, transition_ids)
    return root


def _add_node(nodes: Element, tag: str, name: str, identifier: str, column: int, y: int) -> Element:
    """Add a place or a transition. Its position only spaces the nodes out in GreatSPN's editor."""
    node = SubElement(nodes, tag, name=identifier, x=str(4 + 6 * column), y=str(y))
    if name != identifier:
        node.set("own-name", name)
    return node


def _translate(expression: Expression, wanted_type: int, place_ids: Mapping[str, str]) -> str:
    return greatspn_syntax.format_expression(code_of(expression), wanted_type, place_ids)


def _set_attributes(element: Element, translations: Translations) -> None:
    """Set the attributes for GreatSPN, and save each original that they would not give back."""
    for name, (translated, _) in translations.items():
        element.set(name, translated)
    originals = {
        f"own-{name}": original if isinstance(original, str) else format_code(code_of(original))
        for name, (translated, original) in translations.items()
        if not _reads_back_equal(translated, original)
    }
    if originals:
        element.attrib |= originals | {"own-checksum": checksum(element)}


def _reads_back_equal(translated: str, original: Expression) -> bool:
    """Return whether the translated text is a constant that equals the original."""
    if isinstance(original, str):
        return translated == original and original in ("True", "Infinite")
    # The first test passes only text that consists of the characters of a number.
    return translated.lstrip("0123456789.e+-") == "" and float(translated) == original


def _transition_attributes(
    net: PetriNet, transition: Timed | Immediate, place_ids: Mapping[str, str]
) -> Translations:
    """Return the guard, and either the weight and priority or the servers and any rate."""
    guard = "True" if transition.guard is None else transition.guard
    full_guard = _guard_with_capacities(net, transition)
    attributes: Translations = {"guard": (_translate(full_guard, CONDITION, place_ids), guard)}
    if isinstance(transition, Immediate):
        # GreatSPN reserves priority 0 for timed transitions, so a net that uses it shifts all by 1.
        shift = any(isinstance(each, Immediate) and not each.priority for each in net.transitions)
        return attributes | {
            "weight": (_translate(transition.weight, REAL, place_ids), transition.weight),
            "priority": (str(transition.priority + shift), transition.priority),
        }
    rate = transition.rate
    servers = "Infinite" if transition.servers == math.inf else transition.servers
    attributes["nservers"] = str(servers), servers
    if rate is None:
        return attributes
    if isinstance(rate, str) and servers != 1:
        # GreatSPN takes a marking-dependent rate as the total rate of all servers.
        rate = f"({rate}) * {_busy_servers(transition)}"
        attributes["nservers"] = "1", servers
    # GreatSPN keeps a rate in the attribute "delay". `speed` is the rate as the user gave it.
    return attributes | {"delay": (_translate(rate, REAL, place_ids), transition.speed)}


def _guard_with_capacities(net: PetriNet, transition: Timed | Immediate) -> str:
    """Return a guard that also enforces the places' capacities, which GreatSPN does not have."""
    conditions = [] if transition.guard is None else [f"({transition.guard})"]
    for place, added in transition.outputs.items():
        if place in net.capacities:
            taken = f" - ({transition.inputs[place]})" if place in transition.inputs else ""
            conditions.append(f"#{quote_name(place)}{taken} + ({added}) <= {net.capacities[place]}")
    return " && ".join(conditions) or "True"


def _busy_servers(transition: Timed) -> str:
    """Return an expression for the lesser of a transition's servers and its enabling degree."""
    inputs = {place: size for place, size in transition.inputs.items() if size != 0}
    if not inputs:
        return "1"
    bounds = [] if transition.servers == math.inf else [str(transition.servers)]
    for place, multiplicity in inputs.items():
        tokens = f"#{quote_name(place)}"
        bound = tokens if multiplicity == 1 else f"Floor[{tokens} / ({multiplicity})]"
        if isinstance(multiplicity, str):  # An arc whose multiplicity is 0 sets no bound.
            bound = f"If[({multiplicity}) == 0, {MAX_INTEGER}, {bound}]"
        bounds.append(bound)
    degree = f"Min[{', '.join(bounds)}]"
    if all(isinstance(multiplicity, str) for multiplicity in inputs.values()):
        # The degree is 1 in a marking where every multiplicity is 0.
        total = " + ".join(f"({multiplicity})" for multiplicity in inputs.values())
        return f"If[{total} == 0, 1, {degree}]"
    return degree


def _add_measures(
    root: Element,
    page: Element,
    net: PetriNet,
    place_ids: Mapping[str, str],
    transition_ids: Mapping[str, str],
) -> None:
    """Save every measure for `read_net`, and also as a formula if GreatSPN can express it."""
    originals = SubElement(page, "own-measures")
    section = SubElement(root, "measures", {"gspn-name": "net", "name": "measures"})
    SubElement(section, "assignments")
    SubElement(section, "greatspn")
    formulas = SubElement(section, "formulas")
    for name, measure in net.measures.items():
        code = code_of(measure)
        SubElement(originals, "own-measure", name=name, value=format_code(code))
        if formula := greatspn_syntax.format_measure(code, place_ids, transition_ids):
            SubElement(formulas, "formula", language="PERF", expr=formula, comment=name)
