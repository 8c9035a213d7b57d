"""A net's long run by simulation: its tables for the token game, and its measures from the run."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import Any

import attrs
import numpy as np

from hierarchy import ModelError, TooLargeError
from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.random_numbers import EXPONENTIAL
from hierarchy.base.tournament_tree import EMPTY
from hierarchy.model.sampling_tables import Laws
from submodels.petri import errors as refusals
from submodels.petri import firing_rule
from submodels.petri import token_game as game
from submodels.petri.boundedness import unbounded
from submodels.petri.canonical import colours_of
from submodels.petri.description import Description
from submodels.petri.expressions import code_of, leaves, text
from submodels.petri.measures import MEANS, inside, is_linear, value_of
from submodels.petri.parser import Code, Op
from submodels.petri.token_game import Game
from submodels.petri.transitions import ARCS, Immediate, Timed
from submodels.simulated import run_length
from submodels.simulated.run_length import Drawn, Seen, Unseen

_SEEN = 30  # firings, or mean delays without one, after which a transition is known
_OFTEN = 0.01  # of the time or the firings: a transition that is enabled so often must be known
_BUSY = 0.1  # of the busiest transition's firings
_AT_ONCE = 2_000_000  # firings in no time, beyond ten for each token, that are taken for a loop
_GROWN = 10_000  # tokens, to which a place may rise steadily before it is suspect
_REPLICATIONS, _APART = 8, 6  # runs, and standard errors
_STEP = 1e-6  # of a central difference
_CLOCK = 64  # bytes


class NetRun:
    """A net in mid-run. `column` has that of each X(), place, E() and P()."""

    owner, may_drift, controls = "PetriNet", slice(0), 0

    def __init__(self, net: Description, stream: np.uint64) -> None:
        self.net, self._delays = net, net.delays
        means = (
            op for each in net.measures.values() for op in code_of(each) if op.kind in ("E", "P")
        )
        watched = list(dict.fromkeys(means))
        self._tables = firing_rule.tables_of(net, [inside(op) for op in watched])
        self._transitions = [net.transitions[k] for k in self._tables.transitions[:, firing_rule.LABEL]]
        counted = [Op("X", each.name) for each in self._transitions]
        held = [Op("tokens", name) for name in net.places]
        self.column = {op: k for k, op in enumerate([*counted, *watched, *held], start=1)}
        self.columns, self.counts = 1 + len(self.column), slice(1, 1 + len(counted))
        self.size, self.time = self.columns, 0.0
        timed = [each for each in net.transitions if isinstance(each, Timed)]
        fixed = [delay for delay in self._delays.values() if delay.is_fixed]
        self.may_repeat = len(fixed) == len(timed) > 0
        self._shapes: dict[str, tuple[float, float]] = {}
        self._game = self._set_up(watched, stream)
        self._add_clocks()

    def _set_up(self, watched: list[Op], stream: np.uint64) -> Game:
        count, laws = len(self._transitions), Laws()
        ranks = [*self._tables.transitions[:, firing_rule.PRIORITY], *[firing_rule.TIMED] * (len(watched) + 1)]
        sizes = np.array([len(list(level)) for _, level in groupby(ranks)])
        sizes[-1] -= 1  # it was added so that the last level is there even if it is empty
        levels, nodes = np.zeros(len(sizes), game.LEVEL), np.zeros(sizes.sum(), game.NODE)
        levels["first"], levels["dirty"] = np.cumsum(sizes) - sizes, sizes
        nodes["level"], nodes["column"] = (
            np.repeat(range(len(sizes)), sizes),
            range(1, len(nodes) + 1),
        )
        nodes["law"], nodes["latest"], nodes["is_dirty"] = EXPONENTIAL, game.NONE, True
        for node, each in zip(nodes, self._transitions, strict=False):
            if each.name in self._delays:
                subject = f"Transition {each.name!r}: its delay"
                node["law"], node["scale"] = laws.of(self._delays[each.name].source, subject)
                self._shapes[each.name] = laws.shape(int(node["law"]))
        at, marking = np.zeros(1, game.AT), np.array([list(self.net.places.values())], np.int32)
        shortest = min((delay.mean for delay in self._delays.values()), default=0)
        at["together"], at["grain"] = run_length.TOGETHER * shortest, run_length.GRAIN * shortest
        at["stream"], at["transitions"], at["has_delays"] = stream, count, bool(self._delays)
        at["most_at_once"], at["free"] = _AT_ONCE + 10 * marking.sum(dtype=int), game.NONE
        work, none = (np.arange(len(nodes)), np.arange(len(nodes))), np.zeros(0, np.int64)
        clocks = np.zeros(0, game.CLOCK), none, none
        places = self._places(watched)
        return Game(
            at, marking, marking.copy(), nodes, levels, *places, *work, *clocks, *laws.arrays()
        )

    def _places(self, watched: list[Op]) -> tuple[Array, Array]:
        """With the nodes that read each."""
        readers: dict[str, list[int]] = defaultdict(list)
        for number, each in enumerate(self._transitions):
            read = {op.value for x in each.expressions() for op in leaves(code_of(x))}
            read |= {*each.inputs, *each.inhibitors, *(each.outputs.keys() & self.net.capacities)}
            for name in read:
                readers[name].append(number)
        for number, op in enumerate(watched, start=len(self._transitions)):
            for name in {leaf.value for leaf in leaves(op.value)}:
                readers[name].append(number)
        lists = [readers[name] for name in self.net.places]
        places, ends = np.zeros(len(lists), game.PLACE), np.cumsum([0, *map(len, lists)])
        places["first"], places["last"] = ends[:-1], ends[1:]
        places["column"] = range(self.columns - len(lists), self.columns)
        return places, np.array([number for each in lists for number in each], np.int64)

    def _add_clocks(self) -> None:
        old = self._game
        size = 2 * len(old.clocks) or 8
        remedy = "Give the transitions with delays fewer servers, or bound their inputs."
        limits.check("memory", _CLOCK * size, "The firings under way", remedy)
        old.at["leaves"] = size
        clocks, ripe = np.resize(old.clocks, size), np.resize(old.ripe, size)
        self._game = old._replace(clocks=clocks, ripe=ripe, tree=np.full(2 * size, EMPTY))
        game.add_clocks(self._game, len(old.clocks))

    @property
    def draws(self) -> int:
        """See `Simulator`."""
        return int(self._game.at["draws"][0])

    @property
    def marking(self) -> dict[str, int]:
        """The places that hold tokens now."""
        return firing_rule.show(self.net, self._game.marking[0])

    def advance(self, moments: int, rows: Array, trace: Array) -> None:
        """See `Simulator`."""
        self._game.at["row"] = 0
        while (why := game.advance(self._tables, self._game, moments, rows, trace)) == game.CROWDED:
            self._add_clocks()
        self.time += rows[:, 0].sum()
        if not np.isfinite(totals := rows.sum(axis=0)).all():
            op = next(op for op, k in self.column.items() if not np.isfinite(totals[k]))
            raise ModelError(
                f"The expression {text(op.value)!r} is {totals[self.column[op]]} in some marking. "
                "Guard it with If[condition, value, 0]."
            )
        if why == game.FAULT:
            raise firing_rule.fault(self.net, self._tables, self._game.marking[0])
        if why == game.DEAD:
            raise refusals.deadlock(self.marking)
        if why == game.TIMELESS:
            before, self._game.at["at_once"] = self._game.nodes["fired"].copy(), 0
            game.advance(self._tables, self._game, moments, rows, trace)
            looping = np.flatnonzero(self._game.nodes["fired"] > before)
            raise refusals.timeless([self._transitions[k].name for k in looping], self.marking)

    def measure(self, code: Code, seen: Seen) -> tuple[float, Array]:
        """Its value, and its derivatives by the columns' rates."""
        slopes = np.zeros(self.columns)

        def at(column: int, change: float) -> float:
            return value_of(
                code, lambda op: seen.rates[k := self.column[op]] + change * (k == column)
            )

        for column in {self.column[op] for op in code if op.kind in MEANS}:
            step = _STEP * abs(seen.rates[column]) or _STEP
            slopes[column] = (at(column, step) - at(column, -step)) / (2 * step)
        return at(0, 0), np.where(np.isfinite(slopes), slopes, 0)

    def aims(self, seen: Seen) -> list[Array]:
        """The measure `throughput`, or else the busy transitions."""
        if "throughput" in self.net.measures:
            return [self.measure(code_of(self.net.measures["throughput"]), seen)[1]]
        rates = seen.rates[self.counts]
        busy = self.counts.start + np.flatnonzero(rates >= _BUSY * rates.max())
        return [np.eye(1, self.columns, column)[0] for column in busy.tolist()]

    def unseen(self) -> Unseen | None:
        """A transition that is often enabled, and has seldom fired."""
        nodes, found = self._game.nodes, []
        firings = nodes["fired"].sum()
        for node, each in zip(nodes, self._transitions, strict=False):
            offered, fired = float(node["offered"]), int(node["fired"])
            whole = firings if isinstance(each, Immediate) else self.time
            if fired >= _SEEN or offered <= _OFTEN * whole:
                continue
            expected = 0.0  # firings so far; 0 if that is not known
            if each.name in self._delays:
                expected = offered / self._delays[each.name].mean
                if expected > _SEEN and not fired:  # it is always disabled in time
                    continue
            elif isinstance(each, Timed) and not isinstance(each.rate, str):
                expected = offered * node["value"]
            words = f"the transition {each.name!r} had fired only {fired} times"
            found.append(Unseen(_SEEN / max(expected, fired) if expected else 1, words))
        return max(found, default=None)

    def drawn(self) -> Iterator[Drawn]:
        """The delays that are often under way."""
        for node, each in zip(self._game.nodes, self._transitions, strict=False):
            if each.name in self._shapes and node["offered"] > _OFTEN * self.time:
                subject = f"the delay of {each.name!r}"
                yield Drawn(subject, float(node["fired"]), *self._shapes[each.name])

    def check_growth(self, rows: Array) -> None:
        """A place that has risen through the whole run, and that nothing holds back."""
        parts = np.array([part.sum(axis=0) for part in np.array_split(rows, 8)])
        tokens, start = (
            parts[:, -len(self.net.places) :] / parts[:, :1],
            [*self.net.places.values()],
        )
        has_risen = (np.diff(tokens, axis=0) > 0).all(axis=0) & (tokens[-1] > _GROWN + max(start))
        if has_risen.any() and (words := unbounded(self.net, self._game.marking[0] * has_risen)):
            raise TooLargeError(words)

    def finished(self, seen: Seen) -> list[str]:
        """The transitions that fired at first, and not in what was seen."""
        is_over = (self._game.nodes["fired"][: len(self._transitions)] > 0) & (
            seen.rates[self.counts] == 0
        )
        return [self._transitions[k].name for k in np.flatnonzero(is_over)]


def _in_order(net: Description) -> Description:
    """So that nets which differ only in names or order run alike."""
    colours = colours_of(net)
    place = {name: colours[Op("tokens", name)] for name in net.places}

    def by_place(given: Mapping[str, Any]) -> Any:
        return {name: given[name] for name in sorted(given, key=place.__getitem__)}

    transitions = [
        attrs.evolve(each, **{side: by_place(getattr(each, side)) for side in ARCS})
        for each in sorted(net.transitions, key=lambda each: colours[Op("X", each.name)])
    ]
    measures = dict(sorted(net.measures.items()))
    return attrs.evolve(
        net, places=by_place(net.places), transitions=transitions, measures=measures
    )


def _long_run(net: Description, precision: float, seed: int) -> tuple[NetRun, Seen]:
    own = NetRun(net := _in_order(net), run_length.stream_of(seed))
    seen = run_length.long_run(own, precision)
    if finished := own.finished(seen):
        output = code_of(net.measures.get("throughput", 0.0))
        stalled = [name for name in finished if Op("X", name) in output]
        if stalled and own.measure(output, seen)[0] == 0:
            raise refusals.stall(stalled[0], own.marking)
        _refuse_a_fork(own, seen, finished[0], seed)
    return own, seen


def _refuse_a_fork(own: NetRun, seen: Seen, finished: str, seed: int) -> None:
    """A net that has left its first markings for good might have gone elsewhere."""
    units = np.eye(own.columns)[1:]
    errors = np.array([*map(seen.stderr, units)])
    for replication in range(1, _REPLICATIONS + 1):
        other = run_length.long_run(NetRun(own.net, run_length.stream_of(seed, replication)), 0.02)
        # What is too rare to be seen in both has no error in one of them.
        allowed = _APART * np.hypot(errors, [*map(other.stderr, units)])
        allowed[: own.counts.stop - 1] += _OFTEN * seen.rates[own.counts].max()
        allowed[own.counts.stop - 1 :] += _OFTEN * np.maximum(seen.rates[own.counts.stop :], 1)
        if (np.abs(other.rates - seen.rates)[1:] > allowed).any():
            raise ModelError(
                f"The net has several long runs, and chance decides among them while {finished!r} "
                "still fires. One simulated run would see only one. Start it in the marking that "
                "you mean."
            )


def solved(net: Description, precision: float, seed: int) -> dict[str, float]:
    """See `PetriNet.solve`."""
    own, seen = _long_run(net, precision, seed)
    measures = {name: own.measure(code_of(each), seen) for name, each in net.measures.items()}
    for name, (value, _) in measures.items():
        refusals.finite(name, net.measures[name], value)
    columns = {f"throughput.{name}": own.column[Op("X", name)] for name in net.transition_names}
    columns |= {f"tokens.{name}": own.column[Op("tokens", name)] for name in net.places}
    for name, column in columns.items():
        measures[name] = seen.rates[column], np.eye(1, own.columns, column)[0]
    found = run_length.with_errors(seen, measures)
    for name, (_, slopes) in measures.items():  # a condition that never changed still might
        sure = [k for op, k in own.column.items() if op.kind == "P" and slopes[k]]
        sure = [k for k in sure if min(seen.rates[k], 1 - seen.rates[k]) < 1e-12]
        found[f"stderr.{name}"] += float(np.abs(slopes[sure]).sum() / seen.count)
    if "throughput" in net.measures and is_linear(code_of(net.measures["throughput"])):
        variance = seen.variance_rate(measures["throughput"][1])
        found = dict(zip(("variance_rate", "stderr.variance_rate"), variance, strict=True)) | found
    return found


def variance_rate(net: Description) -> float:
    """See `PetriNet.variance_rate`."""
    own, seen = _long_run(net, run_length.PRECISION, 0)
    return seen.variance_rate(own.aims(seen)[0])[0]
