"""`fit`, which estimates components from a log of stops, and `Fit`, which presents the result."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from hierarchy.base import checks, display
from hierarchy.base.arrays import Array
from hierarchy.base.frozen import FrozenMap
from hierarchy.inputs.fitting import diagnostics
from hierarchy.inputs.fitting.estimate import (
    CONFIDENCE_LEVEL,
    ComponentEstimate,
    TimeEstimate,
    estimate_component,
    estimates_on_shift,
)
from hierarchy.inputs.fitting.history import ObservedLog
from hierarchy.inputs.sheets import TableSource
from hierarchy.markov.accuracy import Accuracy
from hierarchy.model.component import Component
from hierarchy.model.fitted import Fitted
from hierarchy.rewards import results

_METHOD = "censored maximum likelihood"
_CURVE_POINTS = 200
_MAX_SHOWN = 20  # components in a repr
# The unit and the long name of each variable of a result. "T" stands for the unit of time.
_DESCRIPTIONS = {
    "machines": ("1", "machines that are pooled"),
    "stops": ("1", "stops in the observed hours"),
    "observed_hours": ("T", "hours observed, of all its machines"),
    "up_hours": ("T", "observed hours up"),
    "down_hours": ("T", "observed hours down"),
    "trend": ("1", "standard deviations by which failures come ever more often"),
    "trend_p_value": ("1", "chance of so strong a trend if there is none"),
    "joint_stops": ("1", "stops that begin together with another machine's"),
    "joint_stops_by_chance": ("1", "such stops to expect of independent machines"),
    "cause": ("1", "cause"),
    "downtime_by_cause": ("T", "observed hours down for the cause"),
    "spell": ("1", "run or repair"),
    "point": ("1", "point of a curve"),
    "duration": ("T", "duration"),
    "observed_survival": ("1", "share that lasted longer, by Kaplan and Meier"),
    "fitted_survival": ("1", "fitted chance of lasting longer"),
    "family": ("1", "family of the fitted distribution"),
}
# "Between periods" below means between days, weeks or months, not the log's observed periods.
for _name, _words in (("mttf", "time to failure"), ("mttr", "time to repair")):
    _interval = f"{CONFIDENCE_LEVEL:.0%} interval for the mean {_words}"
    _DESCRIPTIONS |= {
        _name: ("T", f"mean {_words}"),
        f"{_name}_lower": ("T", f"lower end of the {_interval}"),
        f"{_name}_upper": ("T", f"upper end of the {_interval}"),
        f"{_name}_family": ("1", f"family of the {_words}"),
        f"{_name}_cv": ("1", f"coefficient of variation of the {_words}"),
        f"{_name}_variation": ("1", f"coefficient of variation of the {_words} between periods"),
    }


def fit(
    log: TableSource, *, observed: Any = None, same: Mapping[str, Iterable[str]] | None = None
) -> "Fit":
    """Fit components to a log of stops, together with the uncertainty of their times.

    Stops of one machine that overlap are merged. Only observed hours count, and a run or a stop
    that is cut by their edges is censored. Several families of distributions are fitted to each
    time by maximum likelihood, and the Bayesian information criterion chooses one. If the data
    reject that family, the Kaplan-Meier estimate is used. Each time also gets a random factor for
    the uncertainty of its mean, and one each for days, weeks and months if they differ by more than
    chance explains.

    The components are for a `Plant` with the observed shifts and without crews, which then has the
    log's number of stops and its down time. In them, a repair that was finished off shift lasts
    only for its hours on shift.

    Parameters
    ----------
    log : pandas.DataFrame, str or path-like
        The result of `read_log`, or a file that it reads without options.
    observed : Shifts, or pairs of a start and an end, optional
        When the machines were meant to run and the log was kept. A DataFrame with `start` and `end`
        serves too. By default it is all the time from the log's first moment to its last.
        `Shifts` count only within that span.
    same : mapping of str to sequence of str, optional
        The names of groups of identical machines, each of which is pooled as one component with a
        count. List the machines that never stopped too.

    Returns
    -------
    Fit
        Its `components` go into a `Plant`, and its `table()` says what was found.

    Warns
    -----
    UserWarning
        If failures show a trend, or stops of several machines begin together. The model assumes
        neither. Also if so many stops begin or end off shift that a component's mean time lies
        outside its interval in `Fit.table`.

    Examples
    --------
    >>> import pandas as pd
    >>> import hierarchy as hy
    >>> starts = ["2027-03-01 09:00", "2027-03-02 11:30", "2027-03-04 07:15"]
    >>> log = pd.DataFrame({"machine": "press", "start": starts, "minutes": [20, 75, 25]})
    >>> hy.fit(log, observed=[("2027-03-01", "2027-03-05")])
    <Fit to 3 stops in 96 observed hours; times in h, with 95% intervals
      press: mttf 31.3 (13 to 152), exponential; mttr 0.667 (0.214 to 9.27), exponential>
    """
    return Fit(ObservedLog.from_arguments("fit", log, observed, same))


class Fit:
    """The result of `fit`. Its times are in hours, which a `Plant` converts to its own unit.

    Parameters
    ----------
    log : object
        The log as `fit` has prepared it. Call `fit` and not this constructor.

    Examples
    --------
    >>> import pandas as pd
    >>> import hierarchy as hy
    >>> starts = pd.date_range("2027-03-01", periods=30, freq="5h")
    >>> log = pd.DataFrame({"start": starts, "hours": 1})
    >>> plant = hy.Plant(hy.fit(log).components)
    >>> week = hy.forecast(plant, hy.Flow({"line": {"machine": 1}}), time=168)
    >>> round(week.interval_availability.item(), 1)
    0.8
    """

    # These replace `_estimates` in the components, by name, if stops begin or end off shift.
    _on_shift: Mapping[str, ComponentEstimate] = FrozenMap({})

    def __init__(self, log: ObservedLog) -> None:
        self._log = log
        fallback_repair = log.mean_stop_hours()  # for a component with no complete repair
        self._estimates = [estimate_component(each, fallback_repair) for each in log.histories]
        if on_shift := estimates_on_shift(log, fallback_repair):
            self._on_shift = on_shift
        self._joint = diagnostics.joint_stops(log)  # the numbers observed and expected by chance
        notes = diagnostics.row_warnings(log) + diagnostics.gap_warnings(log)
        notes += diagnostics.off_shift_warnings(self._estimates, on_shift)
        for note in notes + diagnostics.fit_warnings(log, self._estimates, *self._joint):
            checks.warn(f"fit: {note}")

    @property
    def components(self) -> list[Component]:
        """The components with `Uncertain` times, for `forecast` and `simulate`.

        Their times count only the hours on shift, so give the plant the same shifts and no crews.
        """
        return [self._on_shift.get(each.name, each).component() for each in self._estimates]

    @property
    def phase_type(self) -> list[Component]:
        """The components for exact analyses, with each time's mean and cv but no uncertainty.

        A cv below 0.45 is raised to that, so that such a time needs at most five phases.
        """
        return [self._on_shift.get(each.name, each).phase_type() for each in self._estimates]

    def table(self) -> xr.Dataset:
        """Return the estimates and the diagnostics of each component.

        Returns
        -------
        xarray.Dataset
            - `machines`, `stops`, `observed_hours`, `up_hours` and `down_hours`.
            - `mttf` and `mttr`. Each has a 95% interval from `<name>_lower` to `<name>_upper`,
              a `<name>_family`, a `<name>_cv`, and `<name>_variation`, the cv of its mean between
              days, including what the days of a week or a month have in common. A repair that
              was finished off shift is censored here, so `mttr` may exceed that of `components`.
            - `trend`, in standard deviations and positive if failures come ever more often,
              with `trend_p_value`.
            - `joint_stops`, which begin with another machine's, and `joint_stops_by_chance`.
            - `downtime_by_cause` (component, cause), which adds up to `down_hours`.

            The attribute `error` is the largest relative standard error of any mean.

        Examples
        --------
        >>> import pandas as pd
        >>> import hierarchy as hy
        >>> starts = ["2027-03-01 09:00", "2027-03-02 11:30", "2027-03-04 07:15"]
        >>> causes = ["jam", "belt", "jam"]
        >>> log = pd.DataFrame({"start": starts, "hours": [1, 4, 2], "cause": causes})
        >>> hy.fit(log).table().downtime_by_cause.sum("component").to_series().to_dict()
        {'belt': 4.0, 'jam': 3.0}
        """
        rows = [_table_row(estimate, self._log.periods.hours) for estimate in self._estimates]
        columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        columns["joint_stops"], columns["joint_stops_by_chance"] = self._joint
        causes, hours = diagnostics.downtime_by_cause(self._log)
        variables: dict[str, results.VariableData] = {
            name: ("component", values) for name, values in columns.items()
        }
        variables["downtime_by_cause"] = ("component", "cause"), hours
        return self._dataset(variables, {"cause": np.array(causes, str)})

    def curves(self) -> xr.Dataset:
        """Return the fitted and the Kaplan-Meier survival functions, which `plot.fit` draws.

        Returns
        -------
        xarray.Dataset
            It has `duration`, and the probability of lasting longer as `observed_survival` and
            `fitted_survival`, by `component`, `spell` ("run" or "repair") and `point`. `family`
            names each fitted distribution.

        Examples
        --------
        >>> import pandas as pd
        >>> import hierarchy as hy
        >>> log = pd.DataFrame({"start": ["2027-03-01 09:00", "2027-03-02 11:30"], "hours": [1, 4]})
        >>> repairs = hy.fit(log).curves().sel(component="machine", spell="repair")
        >>> sorted(set(repairs.observed_survival.values.round(2).tolist()))
        [0.0, 0.5, 1.0]
        """
        times = [(estimate.life, estimate.repair) for estimate in self._estimates]
        curves = np.array([[_survival_curves(time) for time in pair] for pair in times])
        durations, observed, fitted = np.moveaxis(curves, 2, 0)
        families = np.array([[time.distribution.family for time in pair] for pair in times])
        dims = "component", "spell", "point"
        variables: dict[str, results.VariableData] = {
            "duration": (dims, durations),
            "observed_survival": (dims, observed),
            "fitted_survival": (dims, fitted),
            "family": (dims[:2], families),
        }
        coordinates = {"spell": ["run", "repair"], "point": np.arange(_CURVE_POINTS)}
        return self._dataset(variables, coordinates)

    def _dataset(
        self, variables: Mapping[str, results.VariableData], coordinates: Mapping[str, Any]
    ) -> xr.Dataset:
        times = [time for each in self._estimates for time in (each.life, each.repair)]
        # A mean is as precise as that of `effective_events` independent exponential times, so its
        # relative standard error is 1 over the square root of that number.
        accuracy = Accuracy(_METHOD, min(time.effective_events for time in times) ** -0.5)
        names = np.array([estimate.name for estimate in self._estimates], str)
        coordinates = {"component": names, **coordinates}
        return results.dataset(variables, coordinates, accuracy, time_unit="h", terms=_DESCRIPTIONS)

    def _summary(self) -> tuple[str, list[list[str]]]:
        """Return a caption, and a row with the name and both times of each component."""
        stops = sum(len(estimate.repair.spells.start) for estimate in self._estimates)
        caption = (
            f"Fit to {stops:,} stops in {self._log.periods.hours:,.0f} observed hours; times in h, "
            f"with {CONFIDENCE_LEVEL:.0%} intervals"
        )
        rows = []
        for estimate in self._estimates:
            count = f" × {estimate.machines}" if estimate.machines > 1 else ""
            rows.append(
                [estimate.name + count, _describe(estimate.life), _describe(estimate.repair)]
            )
        return caption, rows

    def __repr__(self) -> str:
        caption, rows = self._summary()
        lines = [f"{name}: mttf {life}; mttr {repair}" for name, life, repair in rows[:_MAX_SHOWN]]
        if len(rows) > _MAX_SHOWN:
            lines.append(f"and {len(rows) - _MAX_SHOWN} more")
        return "<" + "\n  ".join([caption, *lines]) + ">"

    def _repr_html_(self) -> str:
        caption, rows = self._summary()
        return display.as_table(caption, ["name", "mttf", "mttr"], rows)


def _describe(time: TimeEstimate) -> str:
    mean, low, high = (f"{x:,.0f}" if x >= 100 else f"{x:.3g}" for x in (time.mean, *time.interval))
    return f"{mean} ({low} to {high}), {time.distribution.family}"


def _table_row(estimate: ComponentEstimate, observed_hours: float) -> dict[str, Any]:
    row: dict[str, Any] = {
        "machines": estimate.machines,
        "stops": len(estimate.repair.spells.start),
        "observed_hours": estimate.machines * observed_hours,
        "up_hours": estimate.life.spells.lengths.sum(),
        "down_hours": estimate.repair.spells.lengths.sum(),
    }
    for name, time in (("mttf", estimate.life), ("mttr", estimate.repair)):
        row[name] = time.mean
        row[f"{name}_lower"], row[f"{name}_upper"] = time.interval
        row[f"{name}_family"], row[f"{name}_cv"] = time.distribution.family, time.cv
        # The factors of the day, week and month are taken as independent and lognormal. The
        # variances of their logarithms then add up to some v, and their product has cv² = e^v - 1.
        row[f"{name}_variation"] = np.sqrt(np.expm1(time.frailty.variances.sum()))
    row["trend"], row["trend_p_value"] = diagnostics.trend_test(estimate.life)
    return row


def _survival_curves(time: TimeEstimate) -> Array:
    """Return three rows: durations, the Kaplan-Meier survival function, and the fitted one."""
    from scipy import stats  # It is slow to import.

    fitted = Fitted(time.distribution.family, time.mean, time.distribution.shape)
    # A run or a repair whose start was not observed has an unknown age, and is left out.
    lengths, is_complete = time.spells.of_known_age()
    # The durations cover both the data and the bulk of the fitted distribution, with a margin.
    typical = np.append(lengths[is_complete & (lengths > 0)], fitted.ppf([0.1, 0.9]))
    shortest, longest = np.quantile(typical, 0.01) / 2, 1.5 * np.append(typical, lengths).max()
    durations = np.geomspace(shortest, longest, _CURVE_POINTS)
    observed = np.ones(_CURVE_POINTS)
    if is_complete.any():
        data = stats.CensoredData(lengths[is_complete], right=lengths[~is_complete])
        observed = stats.ecdf(data).sf.evaluate(durations)
    return np.array([durations, observed, 1 - fitted.cdf(durations)])
