"""The tables of the material layer for any `configure`, and how a configuration is added.

This module fills a hash table with linear probing. `configurations` describes its records, and
looks configurations up in it during a run.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hierarchy.composition.shapley import all_up_row
from hierarchy.simulation.equipment.builder import LoadSources, fails_by_operation
from hierarchy.simulation.equipment.records import NONE
from hierarchy.simulation.equipment.stream_keys import stream_key
from hierarchy.simulation.events.builder import EventQueueBuilder
from hierarchy.simulation.events.queue import OPERATING_CLOCK
from hierarchy.simulation.material import configurations
from hierarchy.simulation.material.configurations import ConfigurationRates, TabulatedOutput
from hierarchy.simulation.material.interface import OutputRates
from hierarchy.simulation.material.statistics import LossStatistics
from hierarchy.structure.equipment_index import EquipmentIndex

# Any event may change the speed of every usage clock, so beyond this number thinning is quicker.
_MOST_USAGE_CLOCKS = 64
_FIRST_ROOM = 64  # A new table has room for this many configurations.


def tabulated_output(
    index: EquipmentIndex, queue: EventQueueBuilder
) -> tuple[TabulatedOutput, LoadSources]:
    """Return the material layer with an empty table, and the usage clocks of the instances."""
    instances = configurations.HashedInstance.zeros(len(index.columns))
    instances["key"] = np.array([stream_key(each.name) for each in index.columns], np.uint64)
    instances["best"] = all_up_row(index)
    instances["first_in_copy"] = instances["first_in_group"] = np.arange(len(instances))
    instances["width"] = instances["copies"] = 1
    # A group is a run of instances: `copies` copies, of `width` instances each.
    for first, width, copies in index.groups:
        group = instances[first : first + width * copies]
        group["first_in_group"], group["width"], group["copies"] = first, width, copies
        group["first_in_copy"] = first + np.arange(len(group)) // width * width
    material = TabulatedOutput(
        OutputRates.single(),
        configurations.ConfigurationState.single(),
        instances,
        configurations.HashedInstanceState.zeros(len(instances)),
        GrowingTable().table,
        LossStatistics.zeros(len(index.names)),
    )
    is_loaded = [fails_by_operation(instance.part) for instance in index.columns]
    clocks = [queue.add_usage_clock() if loaded else OPERATING_CLOCK for loaded in is_loaded]
    return material, LoadSources(
        clocks, thins_exponential_lives=sum(is_loaded) > _MOST_USAGE_CLOCKS
    )


class GrowingTable:
    """A `ConfigurationTable` to which Python adds configurations. Its arrays double when full."""

    def __init__(self) -> None:
        self.count = self._loads = self._shares = 0  # the numbers of entries in use
        no_loads: Any = np.zeros(0)
        self.table = configurations.ConfigurationTable(
            _free_buckets(2 * _FIRST_ROOM),
            ConfigurationRates.zeros(_FIRST_ROOM),
            configurations.ConfigurationVisits.zeros(_FIRST_ROOM),
            no_loads,
            configurations.LossShare.zeros(0),
        )

    def add(
        self,
        word: int,
        rates: Mapping[str, float],
        loads: Sequence[float],
        shares: Mapping[int, float],
    ) -> None:
        """Add the configuration whose hash is `word`.

        `rates` has fields of `ConfigurationRates`, `loads` has an entry for each instance, and
        `shares` maps each component to the rate of lost output that is attributed to it.
        """
        end_load, end_share = self._loads + len(loads), self._shares + len(shares)
        self._make_room(end_load, end_share)
        table = self.table
        places = {"first_load": self._loads, "first_share": self._shares, "end_share": end_share}
        fields = {**rates, **places}
        table.rates[self.count] = tuple(map(fields.get, ConfigurationRates.DTYPE.names or ()))
        table.loads[self._loads : end_load] = loads
        if shares:
            own = table.shares[self._shares : end_share]
            own["component"], own["rate"] = list(shares), list(shares.values())
        _insert(table.buckets, word, self.count)
        self.count, self._loads, self._shares = self.count + 1, end_load, end_share

    def _make_room(self, loads: int, shares: int) -> None:
        """Make room for one more configuration, and for so many loads and shares in all."""
        old = self.table
        if self.count == len(old.rates):
            buckets = _free_buckets(2 * len(old.buckets))
            taken = old.buckets[old.buckets["configuration"] != NONE]
            for word, number in taken[["hash", "configuration"]].tolist():
                _insert(buckets, word, number)
            rates, visits = (_extended(each, 2 * self.count) for each in (old.rates, old.visits))
            self.table = self.table._replace(buckets=buckets, rates=rates, visits=visits)
        if loads > len(old.loads):
            self.table = self.table._replace(loads=_extended(old.loads, 2 * loads))
        if shares > len(old.shares):
            self.table = self.table._replace(shares=_extended(old.shares, 2 * shares))


def _extended(table: Any, length: int) -> Any:
    longer = np.zeros(length, table.dtype)
    longer[: len(table)] = table
    return longer


def _free_buckets(count: int) -> Any:
    buckets = configurations.HashBucket.zeros(count)
    buckets["configuration"] = NONE
    return buckets


def _insert(buckets: Any, word: int, number: int) -> None:
    """Put a configuration in the first free bucket that `configurations._look_up` probes."""
    numbers, mask = buckets["configuration"], len(buckets) - 1
    place = (word >> configurations.HASH_SHIFT) & mask
    while numbers[place] != NONE:
        place = (place + 1) & mask
    buckets["hash"][place], numbers[place] = word, number
