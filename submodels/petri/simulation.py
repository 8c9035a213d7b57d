"""Long-run measures of a net by discrete-event simulation.

This module builds the arrays for the event loop in `token_game`, runs it under the stopping rule in
`submodels.simulated.run_length`, and turns the batch means into measures. The standard error of a
nonlinear measure comes from the delta method. `rare_firings` adds the errors of the transitions
that have fired seldom or never.

`token_game` defines nodes, levels and clocks, and `submodels.simulated` defines epochs, batches,
columns and weights.
"""

import copy
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from itertools import groupby
from typing import Any, Self

import attrs
import numpy as np

from hierarchy import ModelError, TooLargeError
from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.random_numbers import EXPONENTIAL, FIXED
from hierarchy.base.records import Table
from hierarchy.base.tournament_tree import EMPTY
from hierarchy.model.sampling_tables import InverseCdfTables
from submodels.petri import firing_rule, token_game
from submodels.petri.boundedness import unbounded_place_advice
from submodels.petri.canonical import node_colours
from submodels.petri.description import NetDescription
from submodels.petri.errors import (
    check_finite_measure,
    deadlock_error,
    partial_deadlock_error,
    timeless_trap_error,
)
from submodels.petri.expressions import code_of, format_code, references
from submodels.petri.firing_counts import mean_count, possible_transitions
from submodels.petri.measures import MEAN_KINDS, evaluate_measure, is_linear, reward_rate_code
from submodels.petri.parser import Code, Op
from submodels.petri.rare_firings import rare_firings
from submodels.petri.token_game import (
    FiringClock,
    NetNode,
    NetPlace,
    PriorityLevel,
    TokenGame,
    TokenGameState,
)
from submodels.petri.transitions import ARC_KINDS, Immediate, Timed
from submodels.simulated.batch_means import BatchMeans
from submodels.simulated.rare_events import MIN_OCCURRENCES, RareEvent, unsampled_tail_time
from submodels.simulated.run_length import (
    DEFAULT_PRECISION,
    HASH_RESOLUTION,
    PROMINENT_SHARE,
    SIMULTANEITY_TOLERANCE,
    LongRunMeans,
    SampledTime,
    initial_stream,
    simulate_long_run,
    with_standard_errors,
)

_BUSY_SHARE = 0.1  # A transition is busy if it has this share of the busiest one's firings.
# An epoch is taken for a timeless trap after this many firings, plus some for each initial token.
_MAX_EPOCH_FIRINGS, _EPOCH_FIRINGS_PER_TOKEN = 2_000_000, 10
_SUSPICIOUS_TOKENS = 10_000  # A place that rises steadily by more than this may be unbounded.
_DIFFERENCE_STEP = 1e-6  # the relative step of a central difference
_BYTES_PER_CLOCK = 72  # its record, and its entries in `TokenGame.expired` and `.tree`
# A net that may have several recurrent classes is replicated this often, at this precision.
_REPLICATIONS, _REPLICATION_PRECISION = 8, 0.02
# Two replications disagree if they differ by this many standard errors plus this share.
_DISAGREEMENT_ERRORS, _DISAGREEMENT_SHARE = 6, 0.01


class NetSimulator:
    """A simulation of a net in progress, which implements `run_length.SubmodelSimulator`.

    After the time, a batch has columns for the firings of each transition, the integral of each E()
    and P(), and the integral of each place's tokens. `column_of` maps each of these, as an `Op`, to
    its column. The `Op` of the kind "X" stands for a transition's firings, "E" for an expectation
    and "P" for a probability.
    """

    owner = "PetriNet"  # the model's name in messages
    slow_columns = slice(0)  # No column is allowed to relax very slowly.
    n_controls = 0  # There are no control variates.

    def __init__(self, net: NetDescription, stream: np.uint64) -> None:
        self.net, self.delays = net, net.delays
        measure_ops = (op for measure in net.measures.values() for op in code_of(measure))
        rewards = list(dict.fromkeys(op for op in measure_ops if op.kind in ("E", "P")))
        self.tables = firing_rule.build_tables(net, [reward_rate_code(op) for op in rewards])
        labels = self.tables.transitions[:, firing_rule.LABEL]
        self.transitions = [net.transitions[label] for label in labels]  # in the nodes' order
        firings = [Op("X", transition.name) for transition in self.transitions]
        tokens = [Op("tokens", name) for name in net.places]
        self.column_of = {op: k for k, op in enumerate([*firings, *rewards, *tokens], start=1)}
        self.columns, self.counts = 1 + len(self.column_of), slice(1, 1 + len(firings))
        self.state_size = self.columns
        n_timed = sum(isinstance(transition, Timed) for transition in net.transitions)
        n_fixed = sum(delay.is_fixed for delay in self.delays.values())
        self.may_be_periodic = n_fixed == n_timed > 0
        self._tail_shapes: dict[str, tuple[float, float]] = {}  # (squared skewness, kurtosis)
        self._blank_game = self._build_game(rewards, stream)
        self._side_seeds = np.random.default_rng(int(stream))
        self.restart(self._blank_game.marking[0])

    def restart(self, marking: Array) -> None:
        """Begin a run in `marking`, with a copy of each array that a run changes."""
        blank = self._blank_game
        changing = (
            "state",
            "marking",
            "successor",
            "nodes",
            "levels",
            "places",
            "dirty",
            "enabled",
        )
        self.game = blank._replace(
            **{name: getattr(blank, name).copy() for name in changing},
            first_markings=np.zeros((len(self.transitions), len(marking)), np.int32),
            late_markings=np.zeros((len(self.transitions), len(marking)), np.int32),
            near_misses=np.zeros((len(self.transitions), token_game.NEAR_MISSES, 2)),
        )
        self.game.marking[0] = self.game.successor[0] = self.game.places["peak"] = marking
        self.time = 0.0
        self._grow_clock_pool()

    def side_run(self, marking: Array) -> Self:
        """Return a new run that starts in `marking`, and has random numbers of its own.

        A side run is too short to sample a heavy tail, so such a delay is fixed at its mean unless
        its transition has fired at least MIN_OCCURRENCES times in this run.
        """
        side = copy.copy(self)
        side.tables = self.tables._replace(bad_value=self.tables.bad_value.copy())
        side.restart(marking)
        side.game.state[0].stream = self._side_seeds.integers(2**64, dtype=np.uint64)
        for t, time in self._sampled_delays():
            is_usual = self.game.nodes[t].firings >= MIN_OCCURRENCES
            if time.is_heavy_tailed and not is_usual:
                node = side.game.nodes[t]
                node.distribution, node.scale = FIXED, self.delays[self.transitions[t].name].mean
        return side

    def balanced_run(self, excluded: Collection[int]) -> "NetSimulator":
        """Return a run from the present marking, in which enabled transitions are equally likely.

        The transitions in `excluded` never fire in it. All transitions keep their indices.
        """

        def balanced(t: int, transition: Timed | Immediate) -> Timed | Immediate:
            speed = 0 if t in excluded else f"({transition.speed}) > 0"
            if isinstance(transition, Immediate):
                return attrs.evolve(transition, weight=speed)
            return attrs.evolve(transition, rate=speed, delay=None, servers=1)

        net = attrs.evolve(
            self.net,
            places=dict(zip(self.net.places, self.game.marking[0].tolist(), strict=True)),
            transitions=[balanced(t, each) for t, each in enumerate(self.transitions)],
            measures={},
        )
        return NetSimulator(net, self._side_seeds.integers(2**64, dtype=np.uint64))

    def _build_game(self, rewards: list[Op], stream: np.uint64) -> TokenGame:
        """Return the arrays for the initial marking, with every node dirty and no clocks yet."""
        sampling_tables = InverseCdfTables()
        nodes, levels = self._build_nodes(len(rewards), sampling_tables)
        places, dependents = self._build_places(rewards)
        marking = np.array([list(self.net.places.values())], np.int32)
        # The tolerances within which two times count as equal scale with the shortest delay.
        shortest = min((delay.mean for delay in self.delays.values()), default=0)
        state = {
            "n_transitions": len(self.transitions),
            "has_delays": bool(self.delays),
            "simultaneity": SIMULTANEITY_TOLERANCE * shortest,
            "hash_resolution": HASH_RESOLUTION * shortest,
            "max_epoch_firings": _MAX_EPOCH_FIRINGS
            + _EPOCH_FIRINGS_PER_TOKEN * marking.sum(dtype=int),
            "stream": stream,
            "free_clock": token_game.NONE,
        }
        distributions, numbers, indices = sampling_tables.arrays()
        return TokenGame(
            state=TokenGameState.from_rows([state]),
            marking=marking,
            successor=marking.copy(),
            nodes=nodes,
            levels=levels,
            places=places,
            dependents=dependents,
            dirty=np.arange(len(nodes)),
            enabled=np.arange(len(nodes)),
            clocks=FiringClock.zeros(0),
            expired=np.zeros(0, np.int64),
            tree=np.zeros(0, np.int64),
            first_markings=np.zeros(0),  # `restart` creates this and the next two.
            late_markings=np.zeros(0),
            near_misses=np.zeros(0),
            distributions=distributions,
            numbers=numbers,
            indices=indices,
        )

    def _build_nodes(
        self, n_rewards: int, sampling_tables: InverseCdfTables
    ) -> tuple[Table[NetNode], Table[PriorityLevel]]:
        """Return the nodes and their levels, and add the delays to `sampling_tables`."""
        priorities = self.tables.transitions[:, firing_rule.PRIORITY]
        immediate = priorities[priorities != firing_rule.TIMED_PRIORITY]
        nodes = NetNode.zeros(len(priorities) + n_rewards)
        sizes = [len(list(group)) for _, group in groupby(immediate)]
        sizes.append(len(nodes) - len(immediate))  # The timed level exists even if it is empty.
        levels = PriorityLevel.zeros(len(sizes))
        levels["first"], levels["n_dirty"] = np.cumsum(sizes) - sizes, sizes
        nodes["level"] = np.repeat(range(len(sizes)), sizes)
        nodes["column"] = range(1, len(nodes) + 1)
        nodes["distribution"], nodes["newest_clock"] = EXPONENTIAL, token_game.NONE
        nodes["is_dirty"] = True
        for node, transition in zip(nodes, self.transitions, strict=False):
            if transition.name in self.delays:
                subject = f"Transition {transition.name!r}: its delay"
                delay = self.delays[transition.name]
                node.distribution, node.scale = sampling_tables.add(delay, subject)
                self._tail_shapes[transition.name] = sampling_tables.skewness_and_kurtosis(
                    node.distribution
                )
        return nodes, levels

    def _build_places(self, rewards: list[Op]) -> tuple[Table[NetPlace], Array]:
        """Return the places, and the concatenated lists of the nodes that depend on each."""
        dependents: dict[str, list[int]] = defaultdict(list)
        for node, transition in enumerate(self.transitions):
            for name in self.places_read(transition):
                dependents[name].append(node)
        for node, reward in enumerate(rewards, start=len(self.transitions)):
            for name in {op.value for op in references(reward.value)}:
                dependents[name].append(node)
        lists = [dependents[name] for name in self.net.places]
        places, bounds = NetPlace.zeros(len(lists)), np.cumsum([0, *map(len, lists)])
        places["first_dependent"], places["end_dependent"] = bounds[:-1], bounds[1:]
        places["column"] = range(self.columns - len(lists), self.columns)
        return places, np.array([node for nodes in lists for node in nodes], np.int64)

    def places_read(self, transition: Timed | Immediate) -> set[str]:
        """Return the places that decide whether a transition is enabled, and at what speed."""
        codes = map(code_of, transition.expressions())
        read = {op.value for code in codes for op in references(code)}
        read |= {*transition.inputs, *transition.inhibitors}
        return read | (transition.outputs.keys() & self.net.capacities)

    def _grow_clock_pool(self) -> None:
        """Double the number of clocks, or create the first eight."""
        game, n_old = self.game, len(self.game.clocks)
        size = 2 * n_old or 8
        remedy = "Give the transitions with delays fewer servers, or bound their inputs."
        limits.check("memory", _BYTES_PER_CLOCK * size, "The firings under way", remedy)
        game.state[0].n_clocks = size
        clocks = FiringClock.zeros(size)
        clocks[:n_old] = game.clocks
        self.game = game._replace(
            clocks=clocks, expired=np.resize(game.expired, size), tree=np.full(2 * size, EMPTY)
        )
        token_game.adopt_clock_pool(self.game, n_old)

    @property
    def random_choices(self) -> int:
        """The number of conflicts and ties that have been decided at random."""
        return self.game.state[0].random_choices

    @property
    def marking(self) -> dict[str, int]:
        """The tokens that are now in each marked place."""
        return firing_rule.marked_places(self.net, self.game.marking[0])

    def advance(self, epochs: int, batches: Array, trace: Array) -> None:
        """Simulate `epochs` epochs for each batch, or raise a `ModelError` if the net cannot."""
        self.game.state[0].batch = 0
        while True:
            status = token_game.advance(self.tables, self.game, epochs, batches, trace)
            if status != token_game.OUT_OF_CLOCKS:
                break
            self._grow_clock_pool()
        self.time += batches[:, 0].sum()
        if not np.isfinite(totals := batches.sum(axis=0)).all():
            op = next(op for op, k in self.column_of.items() if not np.isfinite(totals[k]))
            raise ModelError(
                f"The expression {format_code(op.value)!r} is {totals[self.column_of[op]]} in some "
                "marking. Guard it with If[condition, value, 0]."
            )
        if status == token_game.BAD_VALUE:
            raise firing_rule.bad_value_error(self.net, self.tables, self.game.marking[0])
        if status == token_game.DEADLOCK:
            raise deadlock_error(self.marking)
        if status == token_game.TIMELESS_TRAP:  # Go on once more, to see which transitions loop.
            firings_before = self.game.nodes["firings"].copy()
            self.game.state[0].epoch_firings = 0
            token_game.advance(self.tables, self.game, epochs, batches, trace)
            looping = np.flatnonzero(self.game.nodes["firings"] > firings_before)
            raise timeless_trap_error([self.transitions[k].name for k in looping], self.marking)

    def value_and_gradient(self, code: Code, means: LongRunMeans) -> tuple[float, Array]:
        """Return a measure's value, and its gradient with respect to the columns' rates."""

        def perturbed_value(column: int, change: float) -> float:
            def mean(op: Op) -> float:
                k = self.column_of[op]
                return means.rates[k] + (change if k == column else 0)

            return evaluate_measure(code, mean)

        gradient = np.zeros(self.columns)
        for column in {self.column_of[op] for op in code if op.kind in MEAN_KINDS}:
            step = _DIFFERENCE_STEP * abs(means.rates[column]) or _DIFFERENCE_STEP
            rise = perturbed_value(column, step) - perturbed_value(column, -step)
            gradient[column] = rise / (2 * step)
        # No measure reads column 0, so this call gives the unperturbed value.
        return perturbed_value(column=0, change=0), np.where(np.isfinite(gradient), gradient, 0)

    def precision_targets(self, means: LongRunMeans) -> list[Array]:
        """Return the weights of the measure `throughput`, or else of each busy transition."""
        if "throughput" in self.net.measures:
            _, gradient = self.value_and_gradient(code_of(self.net.measures["throughput"]), means)
            return [gradient]
        rates = means.rates[self.counts]
        busy = self.counts.start + np.flatnonzero(rates >= _BUSY_SHARE * rates.max())
        return [np.eye(1, self.columns, column)[0] for column in busy.tolist()]

    def enabling_marking(self, t: int) -> Array:
        """Return a recent marking that enables transition `t`. The run must have met one."""
        is_running = isinstance(self.transitions[t], Timed) and self.game.nodes[t].value
        is_current = is_running and not self.game.nodes[t].is_dirty
        return self.game.marking[0] if is_current else self.game.late_markings[t]

    def describe_firings(self, t: int) -> str:
        """Return a clause for messages, which says how seldom transition `t` has fired."""
        name, firings = self.transitions[t].name, self.game.nodes[t].firings
        return f"the transition {name!r} had fired only {firings} times"

    def _seldom_fired(self) -> list[int]:
        """Return the transitions that have seldom taken their chance to fire, and still may."""
        nodes = self.game.nodes
        seldom = np.flatnonzero((nodes["exposure"] > 0) & (nodes["firings"] < MIN_OCCURRENCES))
        possible = possible_transitions(self, excluded=()) if len(seldom) else set()
        return [t for t in seldom.tolist() if t in possible]

    def growths_for_seldom_events(self) -> Iterator[float]:
        """Yield a factor for each transition that is often enabled, and fires at a low rate."""
        all_firings = self.game.nodes["firings"].sum()
        for t in self._seldom_fired():
            # A node's exposure is its time enabled, or if it is immediate its number of conflicts.
            node, is_immediate = self.game.nodes[t], isinstance(self.transitions[t], Immediate)
            if node.exposure > PROMINENT_SHARE * (all_firings if is_immediate else self.time):
                count, is_known = (node.firings, True) if node.firings else mean_count(self, t)
                if count and is_known:
                    yield MIN_OCCURRENCES / count

    def has_unseen_choices(self) -> bool:
        """Return whether a transition that has seldom fired could still do so."""
        return any(
            self.game.nodes[t].firings or mean_count(self, t).value for t in self._seldom_fired()
        )

    def rare_events(self, batches: Array, batch_epochs: int, means: BatchMeans) -> list[RareEvent]:
        """Return the transitions that seldom fire, and the tails of the less prominent delays."""
        events = rare_firings(self, batches, batch_epochs, means)
        for t, time in self._sampled_delays():
            firings = self.game.nodes[t].firings
            if time.is_heavy_tailed and firings >= MIN_OCCURRENCES and not self._is_prominent(t):
                # While the delay lasts, any rate may fall to 0, and each input place keeps a token.
                change = -np.abs(means.rates)
                for place in self.transitions[t].inputs:
                    change[self.column_of[Op("tokens", place)]] = 1
                duration = unsampled_tail_time(self.delays[self.transitions[t].name], firings)
                description = f"{time.subject} has too long a tail for {firings:,} draws"
                events.append(RareEvent(description, 1, duration * change))
        return events

    def _sampled_delays(self) -> Iterator[tuple[int, SampledTime]]:
        """Yield each transition with a delay, and that delay. An unfired one counts as one draw."""
        for t, transition in enumerate(self.transitions):
            if shape := self._tail_shapes.get(transition.name):
                draws = max(float(self.game.nodes[t].firings), 1.0)
                yield t, SampledTime(f"the delay of {transition.name!r}", draws, *shape)

    def _is_prominent(self, t: int) -> bool:
        node = self.game.nodes[t]
        return bool(node.firings and node.exposure > PROMINENT_SHARE * self.time)

    def sampled_times(self) -> Iterator[SampledTime]:
        """Yield the delay of each transition that has fired, and is often enabled."""
        return (time for t, time in self._sampled_delays() if self._is_prominent(t))

    def check_bounded(self, batches: Array) -> None:
        """Raise a `TooLargeError` if a place that nothing bounds rose in each eighth of the run."""
        eighths = np.array([part.sum(axis=0) for part in np.array_split(batches, 8)])
        mean_tokens = eighths[:, -len(self.net.places) :] / eighths[:, :1]
        has_risen = (np.diff(mean_tokens, axis=0) > 0).all(axis=0)
        has_risen &= mean_tokens[-1] > _SUSPICIOUS_TOKENS + max(self.net.places.values())
        tokens = self.game.marking[0] * has_risen
        if has_risen.any() and (advice := unbounded_place_advice(self.net, tokens)):
            raise TooLargeError(advice)

    def unchanged_rewards(self, means: LongRunMeans) -> list[int]:
        """Return the columns of the rewards that show no sampling error, but may still change.

        These are each P() that was 0 or 1 throughout, and each E() that was 0 although one of its
        places has held tokens.
        """
        peak = dict(zip(self.net.places, self.game.places["peak"], strict=True))

        def is_unchanged(op: Op, rate: float) -> bool:
            if op.kind == "E":
                return rate == 0 and any(peak[place.value] for place in references(op.value))
            return op.kind == "P" and min(rate, 1 - rate) < 1e-12

        return [k for op, k in self.column_of.items() if is_unchanged(op, means.rates[k])]

    def transient_transitions(self, means: LongRunMeans) -> list[str]:
        """Return the transitions that fired only before the batches that `means` cover."""
        has_fired = self.game.nodes["firings"][: len(self.transitions)] > 0
        is_transient = has_fired & (means.rates[self.counts] == 0)
        return [self.transitions[k].name for k in np.flatnonzero(is_transient)]


def simulate_measures(net: NetDescription, precision: float, seed: int) -> dict[str, float]:
    """Return the measures and standard errors that `PetriNet.solve` documents."""
    simulator, means = _simulate(net, precision, seed)
    measures = {}
    for name, measure in net.measures.items():
        value, gradient = simulator.value_and_gradient(code_of(measure), means)
        measures[name] = check_finite_measure(name, measure, value), gradient
    built_in = {f"throughput.{name}": Op("X", name) for name in net.transition_names}
    built_in |= {f"tokens.{name}": Op("tokens", name) for name in net.places}
    for name, op in built_in.items():
        column = simulator.column_of[op]
        measures[name] = means.rates[column], np.eye(1, simulator.columns, column)[0]
    result = with_standard_errors(means, measures)
    # Each of these is given the error 1 / n_batches, as if it had differed by 1 for one batch.
    unchanged = simulator.unchanged_rewards(means)
    for name, (_, gradient) in measures.items():
        result[f"stderr.{name}"] += float(np.abs(gradient[unchanged]).sum() / means.n_batches)
    if "throughput" in net.measures and is_linear(code_of(net.measures["throughput"])):
        _, gradient = measures["throughput"]
        variance, error = means.variance_rate(gradient)
        result = {"variance_rate": variance, "stderr.variance_rate": error} | result
    return result


def simulate_variance_rate(net: NetDescription) -> float:
    """Return the variance rate of the measure `throughput`, with the default precision and seed."""
    simulator, means = _simulate(net, DEFAULT_PRECISION, seed=0)
    variance, _ = means.variance_rate(simulator.precision_targets(means)[0])
    return variance


def _simulate(
    net: NetDescription, precision: float, seed: int
) -> tuple[NetSimulator, LongRunMeans]:
    """Run the net to the given precision, and check that the run represents its long run."""
    net = _in_canonical_order(net)
    simulator = NetSimulator(net, initial_stream(seed))
    means = simulate_long_run(simulator, precision)
    if transient := simulator.transient_transitions(means):
        output = code_of(net.measures.get("throughput", 0.0))
        stopped = [name for name in transient if Op("X", name) in output]
        if stopped and simulator.value_and_gradient(output, means)[0] == 0:
            raise partial_deadlock_error(stopped[0], simulator.marking)
        _check_one_recurrent_class(simulator, means, transient[0], seed)
    return simulator, means


def _in_canonical_order(net: NetDescription) -> NetDescription:
    """Return the net sorted by colour, so that isomorphic nets usually give identical runs.

    The colour of a place or a transition is a label that depends on the structure, not on names.
    """
    colours = node_colours(net)

    def sorted_by_place(given: Mapping[str, Any]) -> Any:
        names = sorted(given, key=lambda name: colours[Op("tokens", name)])
        return {name: given[name] for name in names}

    transitions = [
        attrs.evolve(each, **{kind: sorted_by_place(getattr(each, kind)) for kind in ARC_KINDS})
        for each in sorted(net.transitions, key=lambda each: colours[Op("X", each.name)])
    ]
    measures = dict(sorted(net.measures.items()))
    return attrs.evolve(
        net, places=sorted_by_place(net.places), transitions=transitions, measures=measures
    )


def _check_one_recurrent_class(
    simulator: NetSimulator, means: LongRunMeans, transient: str, seed: int
) -> None:
    """Raise a `ModelError` if independent replications disagree with the run.

    The transition `transient` has stopped firing, so the net has left its first markings for good.
    Another run might have entered a different recurrent class.
    """
    unit_weights = np.eye(simulator.columns)[1:]
    errors = np.array([means.stderr(weights) for weights in unit_weights])
    # A rare event has no standard error in a run that missed it, so each column may also differ by
    # a share of its scale. That is the busiest transition's rate for firings, and else at least 1.
    scales = np.maximum(means.rates, 1)
    scales[simulator.counts] = means.rates[simulator.counts].max()
    for replication in range(1, _REPLICATIONS + 1):
        replica = NetSimulator(simulator.net, initial_stream(seed, replication))
        other = simulate_long_run(replica, _REPLICATION_PRECISION)
        other_errors = [other.stderr(weights) for weights in unit_weights]
        allowed = _DISAGREEMENT_ERRORS * np.hypot(errors, other_errors)
        allowed += _DISAGREEMENT_SHARE * scales[1:]
        if (np.abs(other.rates - means.rates)[1:] > allowed).any():
            raise ModelError(
                f"The net has several long runs, and chance decides among them while {transient!r} "
                "still fires. One simulated run would see only one. Start it in the marking that "
                "you mean."
            )
