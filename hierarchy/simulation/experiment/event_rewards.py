"""Rewards that count events, such as "failures" or "maintenances.mill"."""

from hierarchy.simulation.equipment.records import Equipment

STOPPAGES = "stoppages"  # This reward counts the times that the whole plant stops.
# The field of `ComponentParameters` that holds the reward of each kind of event.
_FIELDS = {
    "failures": "failure_reward",
    "repairs": "repair_reward",
    "maintenances": "maintenance_reward",
}


def is_event_count(reward: object, components: list[str]) -> bool:
    """Return whether a reward names a count of events, for a plant with these components."""
    kind, has_name, name = str(reward).partition(".")
    return reward == STOPPAGES or (kind in _FIELDS and (not has_name or name in components))


def count_events(equipment: Equipment, reward: str, components: list[str]) -> None:
    """Give each event that the reward counts a reward of 1."""
    kind, _, name = reward.partition(".")
    equipment.parameters.counts_events = True
    if kind in _FIELDS:
        equipment.components[_FIELDS[kind]][components.index(name) if name else slice(None)] = 1
