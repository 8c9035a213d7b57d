"""Validation of users' matrices and vectors, and their conversion to the solvers' types.

The inputs are CTMC generators, DTMC transition matrices, reward vectors, initial distributions,
sets of states and impulse rewards. As in `checks`, `owner` and `field` name an input in errors.
"""

import reprlib
from collections.abc import Callable, Iterator, Set
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from hierarchy.base import checks, units
from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.errors import ModelError
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.protocol import MarkovChain
from hierarchy.markov.chains.reward import ConstantImpulses, Impulses
from hierarchy.markov.chains.varying import FunctionChain, VaryingChain

_ROW_SUM_TOLERANCE = 1e-9  # the rounding error allowed, relative to the row's entries


def square(owner: str, field: str, matrix: Any) -> Sparse:
    """Return a dense or sparse square matrix of finite numbers, as a new CSR array."""
    if sparse.issparse(matrix):
        result = sparse.csr_array(matrix, dtype=float, copy=True)
    else:
        try:
            result = sparse.csr_array(np.array(matrix, dtype=float, ndmin=2))
        except (TypeError, ValueError):
            raise ModelError(f"{owner}: {field} must be a square matrix of numbers.") from None
    if result.ndim != 2 or result.shape[0] != result.shape[1] or not result.shape[0]:
        raise ModelError(f"{owner}: {field} must be a square matrix, got shape {result.shape}.")
    result.sum_duplicates()
    _refuse_entries(owner, field, result, ~np.isfinite(result.data), "Use a finite number.")
    return result


def _refuse_entries(owner: str, field: str, matrix: Sparse, bad: Array, remedy: str) -> None:
    """Raise `ModelError` for the first stored entry of `matrix` that the mask `bad` marks."""
    if bad.any():
        entry = bad.argmax()
        row = np.searchsorted(matrix.indptr, entry, side="right") - 1
        raise ModelError(
            f"{owner}: {field} has {matrix.data[entry]} for the transition from state {row} to "
            f"state {matrix.indices[entry]} (row {row}). {remedy}"
        )


def generator(owner: str, matrix: Any, jumps: Any = ()) -> Any:
    """Return the CTMC of an infinitesimal generator, or of a function of time that returns one.

    `jumps` lists the times at which that function is discontinuous. If `matrix` is already a
    `MarkovChain`, it is returned as it is.
    """
    # A sweep's store recognises a model by a hash, which includes the names of the functions below
    # and of the variables that they capture. Renaming any of them would invalidate saved sweeps.
    discontinuities = jump_times(owner, jumps, varies=callable(matrix))
    if isinstance(matrix, MarkovChain):
        return matrix
    if not callable(matrix):
        return _constant_chain(owner, matrix)

    @lru_cache(maxsize=1)  # The impulse rewards ask for the same time again.
    def at(time: float) -> Chain:
        """Return the checked chain at `time`."""
        subject = f"{owner}, at time {time:g}"
        try:
            value = matrix(time)
        except Exception as error:
            raise ModelError(f"{subject}: the generator's function fails: {error!r}") from error
        chain = _constant_chain(subject, value)
        if size and len(chain) != size:
            raise ModelError(f"{subject}: the generator has {len(chain)} states, not {size}.")
        return chain

    def dense(time: float, *, checked: bool = True) -> Any:
        """Return the generator at `time`: a checked array, or the user's own if not `checked`."""
        return as_array(time) if checked else matrix(time)

    @lru_cache(maxsize=1)
    def as_array(time: float) -> Array:
        """Return the dense generator at `time`, without building a chain if it is valid."""
        with suppress(Exception), np.errstate(invalid="ignore"):  # `at` then reports the fault
            given = matrix(time)
            rates = np.array(given.toarray() if sparse.issparse(given) else given, float, order="C")
            diagonal = rates.reshape(size * size)[:: size + 1]  # a view, which writes to `rates`
            stated, diagonal[:] = diagonal.copy(), 0
            exits = rates.sum(axis=1)
            if not any(map(np.count_nonzero, _generator_faults(rates, exits, stated))):
                diagonal -= exits
                return rates
        return at(time).rates.toarray() - np.diag(at(time).exit_rates)

    size = 0  # so that the first call of `at` accepts any size
    size = len(at(1.0))  # not at time 0, where a hazard rate may be infinite
    return FunctionChain(size, at, dense, discontinuities)


def jump_times(owner: str, jumps: Any, *, varies: bool) -> tuple[float, ...]:
    """Return the positive times at which the user says that rates jump, sorted and distinct.

    `varies` says whether any rate is a function of time. Times with a unit become `Hours`.
    """
    if jumps is None:
        return ()
    listed = list(jumps) if isinstance(jumps, Set | Iterator) else jumps
    times = checks.array(owner, "jumps", units.durations_in(listed, "h", f"{owner}: jumps"))
    if times.ndim != 1:
        raise ModelError(
            f"{owner}: jumps must be a flat sequence of times, such as [16, 24], got "
            f"{reprlib.repr(jumps)}. List the start and the end of each piece."
        )
    if (times < 0).any():
        raise ModelError(f"{owner}: jumps must be times of at least 0, got {times.min():g}.")
    if len(times) and not varies:
        raise ModelError(
            f"{owner}: jumps names the times at which a function of time jumps, but no rate here "
            "is given by one. Pass such a function, or leave jumps out."
        )
    kind = units.Hours if units.has_own_unit(listed) else float
    return tuple(map(kind, np.unique(times[times > 0]).tolist()))


def _generator_faults(rates: Array, exits: Array, diagonal: Array) -> tuple[Array, Array]:
    """Return the masks of a generator's negative rates, and of rows that do not sum to zero."""
    is_balanced = np.isfinite(exits) & (np.abs(exits + diagonal) <= _ROW_SUM_TOLERANCE * exits)
    return rates < 0, ~is_balanced


def _constant_chain(owner: str, matrix: Any) -> Chain:
    full = square(owner, "the generator", matrix)
    chain, diagonal = Chain.from_matrix(full), full.diagonal()
    negative, unbalanced = _generator_faults(chain.rates.data, chain.exit_rates, diagonal)
    remedy = "A rate between two states cannot be negative."
    _refuse_entries(owner, "the generator", chain.rates, negative, remedy)
    if unbalanced.any():
        row = int(unbalanced.argmax())
        total = chain.exit_rates[row] + diagonal[row]
        raise ModelError(
            f"{owner}: row {row} of the generator sums to {total:.6g}, not to zero. Set its "
            f"diagonal entry to {-chain.exit_rates[row]:.6g}, minus the sum of the row's "
            "other entries."
        )
    return chain


def stochastic(owner: str, field: str, matrix: Any) -> Sparse:
    """Return the transition matrix of a DTMC, with each row normalised to sum to one."""
    result = square(owner, field, matrix)
    # An entry that was computed as one minus the others may round to just below zero.
    _refuse_entries(owner, field, result, result.data < -1e-14, "A probability cannot be negative.")
    result.data = np.maximum(result.data, 0)
    sums = result @ np.ones(result.shape[0])
    if (bad := np.abs(sums - 1) > _ROW_SUM_TOLERANCE).any():
        row = int(bad.argmax())
        raise ModelError(
            f"{owner}: row {row} of {field} sums to {sums[row]:.9g}, not to one. "
            "Each row holds the probabilities of the next state."
        )
    result.data /= np.repeat(sums, np.diff(result.indptr))
    result.eliminate_zeros()
    return result


def vector(owner: str, field: str, values: Any, size: int) -> Array:
    """Return an array with one finite number for each of `size` states."""
    result = checks.array(owner, field, values)
    if result.shape != (size,):
        raise ModelError(
            f"{owner}: {field} must have one entry for each of the {size} states, "
            f"got shape {result.shape}."
        )
    return result


def distribution(owner: str, field: str, value: Any, size: int) -> Array:
    """Return a probability vector, given either the probabilities or the index of one state."""
    if checks.is_number(value):
        index = checks.whole(owner, field, value)
        if index >= size:
            raise ModelError(
                f"{owner}: {field} is state {index}, but they run from 0 to {size - 1}."
            )
        return (np.arange(size) == index).astype(float)
    result = vector(owner, field, value, size)
    if result.min() < 0 or abs(result.sum() - 1) > _ROW_SUM_TOLERANCE:
        raise ModelError(
            f"{owner}: {field} must be a state's index, or probabilities that sum to one; "
            f"these sum to {result.sum():.9g} and the least is {result.min():.6g}."
        )
    return result / result.sum()


def mask(owner: str, field: str, value: Any, size: int) -> Array:
    """Return the mask of a set of states, given a truth value for each state or their indices."""
    entries = checks.array(owner, field, sorted(value) if isinstance(value, set) else value)
    if entries.shape == (size,) and np.isin(entries, (0, 1)).all():
        return entries.astype(bool)
    is_boolean = np.asarray(value).dtype == bool
    if is_boolean or entries.ndim != 1 or not np.isin(entries, np.arange(size)).all():
        raise ModelError(
            f"{owner}: {field} must be {size} truth values, or indices from 0 to {size - 1}."
        )
    return np.isin(np.arange(size), entries)


def impulses(
    owner: str, field: str, chain: Chain | VaryingChain, matrix: Any
) -> Callable[[float], Impulses]:
    """Return a function of time that gives the impulse rewards of a matrix of amounts.

    An amount on the diagonal, or where the chain has no transition, earns nothing.
    """
    amounts = Chain.from_matrix(square(owner, field, matrix)).rates.tocoo()
    if amounts.shape[0] != len(chain):
        raise ModelError(f"{owner}: {field} has {amounts.shape[0]} rows for {len(chain)} states.")

    def at(time: float) -> Impulses:
        rates = chain.rates_of(time, amounts.row, amounts.col) if amounts.nnz else np.empty(0)
        return Impulses(amounts.row, amounts.col, rates, amounts.data)

    return at if chain.has_varying_rates else ConstantImpulses(at(0.0))
