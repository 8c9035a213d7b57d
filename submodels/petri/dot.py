"""A net in Graphviz's DOT language."""

import math

from submodels.petri.description import Description
from submodels.petri.expressions import code_of, text
from submodels.petri.transitions import Timed
from submodels.simulated.delays import Delay


def _label(*lines: str) -> str:
    """A quoted label in which users' text stays text."""
    escapes = {ord("\\"): "\\\\", ord('"'): '\\"', ord("&"): "&amp;", ord("\n"): "\\n"}
    return '"' + "\\n".join(line.translate(escapes) for line in lines if line) + '"'


def _delay(delay: Delay) -> str:
    return f"{'delay' if delay.is_fixed else 'mean delay'} {delay.mean:g}"


def to_dot(net: Description) -> str:
    """Places are circles, timed transitions open boxes, and immediate ones filled."""
    ids = {name: f"p{k}" for k, name in enumerate(net.places)}
    lines, delays = ["digraph net {", "  rankdir=LR;"], net.delays
    for name, tokens in net.places.items():
        room = f"at most {net.capacities[name]}" if name in net.capacities else ""
        label = _label(name, f"● {tokens}" if tokens else "", room)
        lines.append(f"  {ids[name]} [shape=circle, label={label}];")
    for k, each in enumerate(net.transitions):
        speed = text(code_of(each.speed))
        if isinstance(each, Timed):
            servers = "∞" if each.servers == math.inf else each.servers
            time = f"rate {speed}" if each.delay is None else _delay(delays[each.name])
            facts, style = [time, f"{servers} servers" * (servers != 1)], ""
        else:
            facts = [f"weight {speed}", f"priority {each.priority}" * (each.priority != 1)]
            style = ", style=filled, fillcolor=black, fontcolor=white"
        guard = "" if each.guard is None else f"if {each.guard}"
        lines.append(f"  t{k} [shape=box, label={_label(each.name, *facts, guard)}{style}];")
        for arcs, edge, head in (
            (each.inputs, "{} -> t{}", "normal"),
            (each.outputs, "t{1} -> {0}", "normal"),
            (each.inhibitors, "{} -> t{}", "odot"),
        ):
            for place, size in arcs.items():
                label = _label("" if size == 1 else str(size))
                lines.append(f"  {edge.format(ids[place], k)} [arrowhead={head}, label={label}];")
    return "\n".join([*lines, "}", ""])
