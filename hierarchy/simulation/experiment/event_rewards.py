"""Rewards that count events, such as "failures" or "maintenances.mill"."""

from hierarchy.base.arrays import Array
from hierarchy.structure.policy import Policy

_WORTH = {
    "failures": "failure_worth",
    "repairs": "repair_worth",
    "maintenances": "maintenance_worth",
}


def is_count(policy: Policy, reward: object) -> bool:
    """Whether it names one. A measure of the same name comes first, where there is one."""
    kind, has_name, name = str(reward).partition(".")
    return reward == "stoppages" or (
        kind in _WORTH and (not has_name or name in policy.roster.names)
    )


def set_worth(policy: Policy, reward: str, at: Array, names: Array) -> None:
    """What each kind of event earns."""
    kind, _, name = reward.partition(".")
    at["counts_events"], at["stoppage_worth"] = True, reward == "stoppages"
    if kind in _WORTH:
        names[_WORTH[kind]][policy.roster.names.index(name) if name else slice(None)] = 1
