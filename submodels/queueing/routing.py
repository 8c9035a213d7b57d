"""Routing between stations, and the visit ratios that follow from it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from hierarchy import ModelError
from hierarchy.base import checks
from hierarchy.base.arrays import Array
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.linear.elimination import Elimination
from hierarchy.model import matrices

Matrix = tuple[tuple[float, ...], ...]


def checked(owner: str, routing: Any, names: Sequence[str]) -> Matrix:
    """A matrix in the order of the stations, from itself or from {source: {target: chance}}.

    A row of zeros is a station that the part never reaches.
    """
    if isinstance(routing, Mapping):
        table = np.zeros((len(names),) * 2)
        for source, row in routing.items():
            row = checks.mapping(owner, f"routing[{source!r}]", row, "station to probability")
            for name in (source, *row):
                if name not in names:
                    raise checks.unknown(f"{owner}, routing", "station", name, names)
            for target, chance in row.items():
                field = f"routing[{source!r}][{target!r}]"
                table[names.index(source), names.index(target)] = checks.finite(
                    owner, field, chance
                )
    else:
        table = matrices.square(owner, "routing", routing).toarray()
        if len(table) != len(names):
            raise ModelError(f"{owner}: routing has {len(table)} rows for {len(names)} stations.")
    for name, row, column in zip(names, table, table.T, strict=True):
        if row.min() < 0 or (abs(row.sum() - 1) > 1e-9 and (row.any() or column.any())):
            raise ModelError(
                f"{owner}: the routing row of station {name!r} is {row.tolist()}. It must hold "
                "probabilities that sum to one, since no pallet leaves a closed network."
            )
    if not table.any():
        raise ModelError(f"{owner}: the routing is empty. Say where parts go from each station.")
    return tuple(map(tuple, table.tolist()))


def visit_ratios(owner: str, routing: Matrix, names: Sequence[str]) -> Array:
    """The visits to each station for one visit to the first that the route uses."""
    table = np.array(routing)
    first = np.arange(len(table)) == table.any(axis=1).argmax()
    chain = Chain.of(sparse.csr_array(table))
    used = chain.reachable(first)
    if (trapped := used & ~chain.reachable(first, backward=True)).any():
        raise ModelError(
            f"{owner}: parts that reach station {names[int(trapped.argmax())]!r} never return to "
            f"{names[int(first.argmax())]!r}, where cycles are counted. Close the loop."
        )
    visits = np.zeros(len(table))
    visits[used] = Elimination(chain.within(used)).stationary()
    return visits / visits[first]
