"""Long-run measures of a net by discrete-event simulation.

This module builds the arrays for the event loop in `token_game`, runs it under the stopping rule in
`submodels.simulated.run_length`, and turns the batch means into measures. The standard error of a
nonlinear measure comes from the delta method.

`token_game` defines nodes, levels and clocks, and `submodels.simulated` defines epochs, batches,
columns and weights.
"""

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
from submodels.petri.measures import MEAN_KINDS, evaluate_measure, is_linear, reward_rate_code
from submodels.petri.parser import Code, Op
from submodels.petri.token_game import (
    FiringClock,
    NetNode,
    NetPlace,
    PriorityLevel,
    TokenGame,
    TokenGameState,
)
from submodels.petri.transitions import ARC_KINDS, Immediate, Timed
from submodels.simulated.run_length import (
    DEFAULT_PRECISION,
    HASH_RESOLUTION,
    SIMULTANEITY_TOLERANCE,
    LongRunMeans,
    SampledTime,
    UndersampledEvent,
    initial_stream,
    simulate_long_run,
    with_standard_errors,
)

_MIN_FIRINGS = 30  # A transition that is often enabled must fire this often before a run stops.
# A transition is often enabled above this share of the time, or of all firings if it is immediate.
_OFTEN_ENABLED = 0.01
_BUSY_SHARE = 0.1  # A transition is busy if it has this share of the busiest one's firings.
# An epoch is taken for a timeless trap after this many firings, plus some for each initial token.
_MAX_EPOCH_FIRINGS, _EPOCH_FIRINGS_PER_TOKEN = 2_000_000, 10
_SUSPICIOUS_TOKENS = 10_000  # A place that rises steadily by more than this may be unbounded.
_DIFFERENCE_STEP = 1e-6  # the relative step of a central difference
_BYTES_PER_CLOCK = 64  # its record, and its entries in `TokenGame.expired` and `TokenGame.tree`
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
        self.net, self._delays = net, net.delays
        measure_ops = (op for measure in net.measures.values() for op in code_of(measure))
        rewards = list(dict.fromkeys(op for op in measure_ops if op.kind in ("E", "P")))
        self._tables = firing_rule.build_tables(net, [reward_rate_code(op) for op in rewards])
        labels = self._tables.transitions[:, firing_rule.LABEL]
        self._transitions = [net.transitions[label] for label in labels]  # in the nodes' order
        firings = [Op("X", transition.name) for transition in self._transitions]
        tokens = [Op("tokens", name) for name in net.places]
        self.column_of = {op: k for k, op in enumerate([*firings, *rewards, *tokens], start=1)}
        self.columns, self.counts = 1 + len(self.column_of), slice(1, 1 + len(firings))
        self.state_size, self._time = self.columns, 0.0
        n_timed = sum(isinstance(transition, Timed) for transition in net.transitions)
        n_fixed = sum(delay.is_fixed for delay in self._delays.values())
        self.may_be_periodic = n_fixed == n_timed > 0
        self._tail_shapes: dict[str, tuple[float, float]] = {}  # (squared skewness, kurtosis)
        self._game = self._build_game(rewards, stream)
        self._grow_clock_pool()

    def _build_game(self, rewards: list[Op], stream: np.uint64) -> TokenGame:
        """Return the arrays for the initial marking, with every node dirty and no clocks yet."""
        sampling_tables = InverseCdfTables()
        nodes, levels = self._build_nodes(len(rewards), sampling_tables)
        places, dependents = self._build_places(rewards)
        marking = np.array([list(self.net.places.values())], np.int32)
        # The tolerances within which two times count as equal scale with the shortest delay.
        shortest = min((delay.mean for delay in self._delays.values()), default=0)
        state = {
            "n_transitions": len(self._transitions),
            "has_delays": bool(self._delays),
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
            distributions=distributions,
            numbers=numbers,
            indices=indices,
        )

    def _build_nodes(
        self, n_rewards: int, sampling_tables: InverseCdfTables
    ) -> tuple[Table[NetNode], Table[PriorityLevel]]:
        """Return the nodes and their levels, and add the delays to `sampling_tables`."""
        priorities = self._tables.transitions[:, firing_rule.PRIORITY]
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
        for node, transition in zip(nodes, self._transitions, strict=False):
            if transition.name in self._delays:
                subject = f"Transition {transition.name!r}: its delay"
                delay = self._delays[transition.name]
                node.distribution, node.scale = sampling_tables.add(delay, subject)
                self._tail_shapes[transition.name] = sampling_tables.skewness_and_kurtosis(
                    node.distribution
                )
        return nodes, levels

    def _build_places(self, rewards: list[Op]) -> tuple[Table[NetPlace], Array]:
        """Return the places, and the concatenated lists of the nodes that depend on each."""
        dependents: dict[str, list[int]] = defaultdict(list)
        for node, transition in enumerate(self._transitions):
            codes = map(code_of, transition.expressions())
            read = {op.value for code in codes for op in references(code)}
            read |= {*transition.inputs, *transition.inhibitors}
            read |= transition.outputs.keys() & self.net.capacities
            for name in read:
                dependents[name].append(node)
        for node, reward in enumerate(rewards, start=len(self._transitions)):
            for name in {op.value for op in references(reward.value)}:
                dependents[name].append(node)
        lists = [dependents[name] for name in self.net.places]
        places, bounds = NetPlace.zeros(len(lists)), np.cumsum([0, *map(len, lists)])
        places["first_dependent"], places["end_dependent"] = bounds[:-1], bounds[1:]
        places["column"] = range(self.columns - len(lists), self.columns)
        return places, np.array([node for nodes in lists for node in nodes], np.int64)

    def _grow_clock_pool(self) -> None:
        """Double the number of clocks, or create the first eight."""
        game, n_old = self._game, len(self._game.clocks)
        size = 2 * n_old or 8
        remedy = "Give the transitions with delays fewer servers, or bound their inputs."
        limits.check("memory", _BYTES_PER_CLOCK * size, "The firings under way", remedy)
        game.state[0].n_clocks = size
        clocks = FiringClock.zeros(size)
        clocks[:n_old] = game.clocks
        self._game = game._replace(
            clocks=clocks, expired=np.resize(game.expired, size), tree=np.full(2 * size, EMPTY)
        )
        token_game.adopt_clock_pool(self._game, n_old)

    @property
    def random_choices(self) -> int:
        """The number of conflicts and ties that have been decided at random."""
        return self._game.state[0].random_choices

    @property
    def marking(self) -> dict[str, int]:
        """The tokens that are now in each marked place."""
        return firing_rule.marked_places(self.net, self._game.marking[0])

    def advance(self, epochs: int, batches: Array, trace: Array) -> None:
        """Simulate `epochs` epochs for each batch, or raise a `ModelError` if the net cannot."""
        self._game.state[0].batch = 0
        while True:
            status = token_game.advance(self._tables, self._game, epochs, batches, trace)
            if status != token_game.OUT_OF_CLOCKS:
                break
            self._grow_clock_pool()
        self._time += batches[:, 0].sum()
        if not np.isfinite(totals := batches.sum(axis=0)).all():
            op = next(op for op, k in self.column_of.items() if not np.isfinite(totals[k]))
            raise ModelError(
                f"The expression {format_code(op.value)!r} is {totals[self.column_of[op]]} in some "
                "marking. Guard it with If[condition, value, 0]."
            )
        if status == token_game.BAD_VALUE:
            raise firing_rule.bad_value_error(self.net, self._tables, self._game.marking[0])
        if status == token_game.DEADLOCK:
            raise deadlock_error(self.marking)
        if status == token_game.TIMELESS_TRAP:  # Go on once more, to see which transitions loop.
            firings_before = self._game.nodes["firings"].copy()
            self._game.state[0].epoch_firings = 0
            token_game.advance(self._tables, self._game, epochs, batches, trace)
            looping = np.flatnonzero(self._game.nodes["firings"] > firings_before)
            raise timeless_trap_error([self._transitions[k].name for k in looping], self.marking)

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

    def undersampled_event(self) -> UndersampledEvent | None:
        """Return the rarest firing of a transition that is often enabled but has seldom fired."""
        # A node's exposure is its time enabled, or if it is immediate its number of conflicts.
        nodes, events = self._game.nodes, []
        all_firings = nodes["firings"].sum()
        for node, transition in zip(nodes, self._transitions, strict=False):
            exposure, firings = float(node.exposure), node.firings
            full_exposure = all_firings if isinstance(transition, Immediate) else self._time
            if firings >= _MIN_FIRINGS or exposure <= _OFTEN_ENABLED * full_exposure:
                continue
            expected = 0.0  # the expected number of firings so far, or 0 if that is unknown
            if transition.name in self._delays:
                expected = exposure / self._delays[transition.name].mean
                if expected > _MIN_FIRINGS and not firings:
                    continue  # It is always disabled before it fires.
            elif isinstance(transition, Timed) and not isinstance(transition.rate, str):
                expected = exposure * node.value  # The value is the rate.
            # The run must grow by at least this factor. The event with the largest is returned.
            growth = _MIN_FIRINGS / max(expected, firings) if expected else 1
            description = f"the transition {transition.name!r} had fired only {firings} times"
            events.append(UndersampledEvent(growth, description))
        return max(events, default=None)

    def sampled_times(self) -> Iterator[SampledTime]:
        """Yield the delay of each transition that is often enabled."""
        for node, transition in zip(self._game.nodes, self._transitions, strict=False):
            name = transition.name
            if name in self._tail_shapes and node.exposure > _OFTEN_ENABLED * self._time:
                subject = f"the delay of {name!r}"
                yield SampledTime(subject, float(node.firings), *self._tail_shapes[name])

    def check_bounded(self, batches: Array) -> None:
        """Raise a `TooLargeError` if a place that nothing bounds rose in each eighth of the run."""
        eighths = np.array([part.sum(axis=0) for part in np.array_split(batches, 8)])
        mean_tokens = eighths[:, -len(self.net.places) :] / eighths[:, :1]
        has_risen = (np.diff(mean_tokens, axis=0) > 0).all(axis=0)
        has_risen &= mean_tokens[-1] > _SUSPICIOUS_TOKENS + max(self.net.places.values())
        tokens = self._game.marking[0] * has_risen
        if has_risen.any() and (advice := unbounded_place_advice(self.net, tokens)):
            raise TooLargeError(advice)

    def transient_transitions(self, means: LongRunMeans) -> list[str]:
        """Return the transitions that fired only before the batches that `means` cover."""
        has_fired = self._game.nodes["firings"][: len(self._transitions)] > 0
        is_transient = has_fired & (means.rates[self.counts] == 0)
        return [self._transitions[k].name for k in np.flatnonzero(is_transient)]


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
    # A P() that was 0 or 1 throughout has no sampling error, but its condition may still change.
    # It is given the error 1 / n_batches, as if the condition had differed for one batch.
    probabilities = [k for op, k in simulator.column_of.items() if op.kind == "P"]
    unchanged = [k for k in probabilities if min(means.rates[k], 1 - means.rates[k]) < 1e-12]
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
    """Return the net sorted by colour, so that isomorphic nets give identical runs.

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
