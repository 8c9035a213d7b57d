"""The canonical form of a net, by which isomorphic nets are recognised and solved only once.

Colour refinement numbers the places and transitions, and the key states the whole net in those
numbers, apart from its unit of time. Nets with equal keys therefore always have equal measures. The
converse can fail, which costs only a further solution; see `colour_refinement`.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import Any

from submodels.colour_refinement import canonical_colours
from submodels.petri.description import NetDescription
from submodels.petri.expressions import Expression, code_of, fold, references
from submodels.petri.parser import Code, Op
from submodels.petri.transitions import ARC_KINDS, Timed

# An `Op` is an instruction of postfix code. A node is named by the instruction that refers to it:
# Op("tokens", place) for a place's tokens, or Op("X", transition) for a transition's throughput.
Node = Op
Colours = Mapping[Node, Any]
_Term = tuple[str, list[str]]  # an operation and the texts of its operands
_COMMUTATIVE = ("+", "*", "&&", "||", "Min", "Max")  # These are also associative.


def _canonical_text(code: Code, colours: Colours) -> str:
    """Return `code` as text, with colours for names and with commutative operands sorted."""

    def format_term(term: _Term) -> str:
        kind, operands = term
        return f"{kind}({','.join(sorted(operands) if kind in _COMMUTATIVE else operands)})"

    def operand_term(op: Op) -> _Term:
        if op.kind in ("E", "P"):  # An expectation or a probability holds its argument's code.
            return op.kind, [_canonical_text(op.value, colours)]
        return op.kind, [str(colours.get(op, op.value))]

    def operation_term(kind: str, operands: list[_Term]) -> _Term:
        texts = []
        for operand_kind, inner_texts in operands:
            if kind in _COMMUTATIVE and operand_kind == kind:  # (a + b) + c becomes +(a,b,c).
                texts += inner_texts
            else:
                texts.append(format_term((operand_kind, inner_texts)))
        return kind, texts

    return format_term(fold(code, operand_term, operation_term))


def _statements(net: NetDescription) -> list[tuple[str, Code]]:
    """Return one statement for each place, transition, arc and measure of the net.

    A statement is a label, which is text that says what is described, and the postfix code of a
    tuple whose items are nodes and expressions. A missing capacity is -1, and a missing guard 1.
    A transition's `speed` is its rate, or its weight if it is immediate.
    """
    statements: list[tuple[str, Code]] = []
    delays = net.delays

    def add(label: str, *items: Node | Expression) -> None:
        codes = [(item,) if isinstance(item, Op) else code_of(item) for item in items]
        make_tuple = Op(kind="", value=len(items))
        statements.append((label, (*(op for code in codes for op in code), make_tuple)))

    for place, tokens in net.places.items():
        add("place", Op("tokens", place), tokens, net.capacities.get(place, -1))
    for transition in net.transitions:
        node = Op("X", transition.name)
        # The labels' spelling decides the canonical order, and with it every seeded simulation.
        if isinstance(transition, Timed):
            label = f"timed {transition.servers}"
        else:
            label = f"at once {transition.priority}"
        if transition.name in delays:
            label += f" after {delays[transition.name].sort_key}"
        add(label, node, transition.speed, 1 if transition.guard is None else transition.guard)
        for arc_kind in ARC_KINDS:
            for place, multiplicity in getattr(transition, arc_kind).items():
                add(arc_kind, node, Op("tokens", place), multiplicity)
    for name, measure in net.measures.items():
        add(f"measure {name!r}", measure)
    return statements


def node_colours(net: NetDescription) -> dict[Node, int]:
    """Return the canonical colour of each place and transition."""
    nodes = [Op("tokens", name) for name in net.places]
    nodes += [Op("X", name) for name in net.transition_names]
    mentions = defaultdict(list)
    for label, code in _statements(net):
        for node in set(references(code)):
            mentions[node].append((label, code))

    def signature(node: Node, colours: Colours) -> tuple[str, ...]:
        marked = {**colours, node: -1}  # so that the node differs from others of its colour
        texts = (label + _canonical_text(code, marked) for label, code in mentions[node])
        return tuple(sorted(texts))

    return canonical_colours(nodes, signature)


def canonical_form(net: NetDescription) -> tuple[Hashable, dict[str, str]]:
    """Return the net's key, and the canonical name of each measure of a place or transition."""
    colours = node_colours(net)
    prefixes = {"tokens": "tokens", "X": "throughput"}
    # The null character keeps the canonical names apart from those of the user's measures.
    names = {f"{prefixes[node.kind]}.{node.value}": f"\0{colours[node]}" for node in colours}
    delays = frozenset((colours[Op("X", name)], delay) for name, delay in net.delays.items())
    if delays:  # The net is simulated, so its measures have standard errors.
        names |= {f"stderr.{name}": f"{canonical} error" for name, canonical in names.items()}
    texts = sorted(label + _canonical_text(code, colours) for label, code in _statements(net))
    return (delays, tuple(texts)), names
