"""The drawing of a net in Graphviz's DOT language."""

import math
from collections.abc import Mapping

from hierarchy.model.time_distribution import TimeDistribution
from submodels.petri.description import NetDescription
from submodels.petri.expressions import code_of, format_code
from submodels.petri.transitions import ARC_KINDS, Immediate, Timed

_ESCAPES = {ord("\\"): "\\\\", ord('"'): '\\"', ord("&"): "&amp;", ord("\n"): "\\n"}
_FILLED = ", style=filled, fillcolor=black, fontcolor=white"


def to_dot(net: NetDescription) -> str:
    """Return a graph with circles for places, and boxes for transitions, filled if immediate."""
    place_ids = {name: f"p{k}" for k, name in enumerate(net.places)}
    lines, delays = ["digraph net {", "  rankdir=LR;"], net.delays
    for name, tokens in net.places.items():
        capacity = f"at most {net.capacities[name]}" if name in net.capacities else ""
        label = _label(name, f"● {tokens}" if tokens else "", capacity)
        lines.append(f"  {place_ids[name]} [shape=circle, label={label}];")
    for k, transition in enumerate(net.transitions):
        node, style = f"t{k}", "" if isinstance(transition, Timed) else _FILLED
        lines.append(f"  {node} [shape=box, label={_transition_label(transition, delays)}{style}];")
        for arc_kind in ARC_KINDS:
            arrowhead = "odot" if arc_kind == "inhibitors" else "normal"
            for place, multiplicity in getattr(transition, arc_kind).items():
                ends = place_ids[place], node
                tail, head = ends[::-1] if arc_kind == "outputs" else ends
                label = _label("" if multiplicity == 1 else str(multiplicity))
                lines.append(f"  {tail} -> {head} [arrowhead={arrowhead}, label={label}];")
    return "\n".join([*lines, "}", ""])


def _label(*lines: str) -> str:
    """Return a quoted label of the non-empty lines, escaped so that DOT shows them literally."""
    return '"' + "\\n".join(line.translate(_ESCAPES) for line in lines if line) + '"'


def _transition_label(transition: Timed | Immediate, delays: Mapping[str, TimeDistribution]) -> str:
    # The speed is the rate of a timed transition, or the weight of an immediate one.
    name, speed = transition.name, format_code(code_of(transition.speed))
    guard = "" if transition.guard is None else f"if {transition.guard}"
    if isinstance(transition, Immediate):
        priority = "" if transition.priority == 1 else f"priority {transition.priority}"
        return _label(name, f"weight {speed}", priority, guard)
    timing = f"rate {speed}"
    if name in delays:
        timing = f"{'delay' if delays[name].is_fixed else 'mean delay'} {delays[name].mean:g}"
    servers = "∞" if transition.servers == math.inf else transition.servers
    return _label(name, timing, "" if servers == 1 else f"{servers} servers", guard)
