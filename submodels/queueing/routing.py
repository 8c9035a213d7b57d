"""Validation of a routing matrix, and the visit ratios that solve its traffic equations."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from hierarchy import ModelError
from hierarchy.base import checks
from hierarchy.base.arrays import Array
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.linear.gth_elimination import GTHElimination
from hierarchy.model import matrices

RoutingMatrix = tuple[tuple[float, ...], ...]


def check_routing(owner: str, routing: Any, names: Sequence[str]) -> RoutingMatrix:
    """Validate a routing, and return it as a matrix in the order of the stations.

    `routing` is a matrix, or a mapping {source: {target: probability}}. A row may be all zeros only
    if no row leads to that station. `owner` is the name of the network in error messages.
    """
    if isinstance(routing, Mapping):
        matrix = _matrix_from_mapping(owner, routing, names)
    else:
        matrix = matrices.square(owner, "routing", routing).toarray()
        if len(matrix) != len(names):
            raise ModelError(f"{owner}: routing has {len(matrix)} rows for {len(names)} stations.")
    for name, row, column in zip(names, matrix, matrix.T, strict=True):
        is_used = row.any() or column.any()
        if row.min() < 0 or (is_used and abs(row.sum() - 1) > 1e-9):
            raise ModelError(
                f"{owner}: the routing row of station {name!r} is {row.tolist()}. It must hold "
                "probabilities that sum to one, since no pallet leaves a closed network."
            )
    if not matrix.any():
        raise ModelError(f"{owner}: the routing is empty. Say where parts go from each station.")
    return tuple(map(tuple, matrix.tolist()))


def _matrix_from_mapping(owner: str, routing: Mapping[str, Any], names: Sequence[str]) -> Array:
    """Convert {source: {target: probability}} to a matrix, and reject unknown stations."""
    matrix = np.zeros((len(names), len(names)))
    for source, row in routing.items():
        row = checks.mapping(owner, f"routing[{source!r}]", row, "station to probability")
        for name in (source, *row):
            if name not in names:
                raise checks.unknown_name_error(f"{owner}, routing", "station", name, names)
        for target, value in row.items():
            probability = checks.finite(owner, f"routing[{source!r}][{target!r}]", value)
            matrix[names.index(source), names.index(target)] = probability
    return matrix


def visit_ratios(owner: str, routing: RoutingMatrix, names: Sequence[str]) -> Array:
    """Return the mean visits to each station per visit to the reference station.

    The reference station is the first that the routing uses. The traffic equations are solved as
    the stationary distribution of the routing chain, by GTH elimination.
    """
    matrix = np.array(routing)
    is_reference = np.arange(len(matrix)) == matrix.any(axis=1).argmax()
    chain = Chain.from_matrix(sparse.csr_array(matrix))
    used = chain.reachable(is_reference)
    if (trapped := used & ~chain.reachable(is_reference, backward=True)).any():
        raise ModelError(
            f"{owner}: parts that reach station {names[int(trapped.argmax())]!r} never return to "
            f"{names[int(is_reference.argmax())]!r}, where cycles are counted. Close the loop."
        )
    visits = np.zeros(len(matrix))
    visits[used] = GTHElimination(chain.restricted_to(used)).stationary()
    return visits / visits[is_reference]


def open_routing(routing: RoutingMatrix, reference: int) -> Array:
    """Cut a closed routing open at the station `reference`, so that cycles can be counted.

    The result has an extra last row, which enters at that station. Every return to the station goes
    to an extra last column, the exit, instead.
    """
    matrix = np.zeros((len(routing) + 1, len(routing) + 1))
    matrix[:-1, :-1] = routing
    matrix[:, [reference, -1]] = matrix[:, [-1, reference]]
    matrix[-1, reference] = 1
    return matrix
