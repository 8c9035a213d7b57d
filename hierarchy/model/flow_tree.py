"""Walks over a `Flow`, whose stages may hold further flows as parallel branches.

A stage is either a mapping from components to their rates, or a sequence of branches. A flow's
`needs` are the components that must be up for it to run.
"""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hierarchy.model.flow import Flow


def flow_and_branches(flow: "Flow") -> Iterator["Flow"]:
    """Yield the flow and all its branches, each before the branches within it."""
    yield flow
    for stage in flow.stages.values():
        for branch in () if isinstance(stage, Mapping) else stage:
            yield from flow_and_branches(branch)


def all_needs(flow: "Flow") -> list[str]:
    """Return each needed component, once for every flow or branch that needs it."""
    return [name for each in flow_and_branches(flow) for name in each.needs or ()]


def stage_components(flow: "Flow") -> list[str]:
    """Return the components that work in the stages of the flow and of its branches."""
    stages = (stage for each in flow_and_branches(flow) for stage in each.stages.values())
    return [name for stage in stages if isinstance(stage, Mapping) for name in stage]


def mentioned_components(flow: "Flow") -> list[str]:
    """Return each component that works in the flow or that the flow needs, once."""
    return list(dict.fromkeys([*stage_components(flow), *all_needs(flow)]))
