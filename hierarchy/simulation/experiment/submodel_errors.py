"""What a simulated result owes to its submodels: their errors, and how slowly they settle."""

from collections.abc import Callable

import attrs
import xarray as xr

from hierarchy.composition.doubts import Plan, Shift
from hierarchy.composition.settling import RATIO
from hierarchy.simulation.job import Job
from hierarchy.simulation.worker import Crew

_FEWEST, _SHARE = 2000, 4  # of the runs: paired with shifted ones, a few show the difference


def qualified(
    result: xr.Dataset, job: Job, crew: Crew, ask: Callable[[Job, int], xr.Dataset]
) -> xr.Dataset:
    """`ask` gives such a result from so many runs of a variant of the job."""
    verdict, findings = crew.stays.verdict(), crew.findings
    plan = Plan.of(
        findings.sampled,
        {job.options.reward: 1},
        max((kind.throughput for kind in crew.stays), default=0),
        is_noisy=job.options.processing_noise,
        has_loads=bool(findings.utilization.columns),
    )
    if not plan.is_empty:
        runs = min(result.attrs["runs"], max(result.attrs["runs"] // _SHARE, _FEWEST))

        def shifted(shift: Shift | None, is_brief: bool = False) -> xr.Dataset:
            return ask(attrs.evolve(job, options=attrs.evolve(job.options, shift=shift)), runs)

        result = plan.applied(result, shifted, shifted(None))
    if verdict is None:
        return result
    verdict.warn()
    return result.assign_attrs({RATIO: verdict.ratio})
