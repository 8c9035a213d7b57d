"""`fit`, and the `Fit` that it gives."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from hierarchy.base import checks, display
from hierarchy.base.arrays import Array
from hierarchy.inputs.fitting import diagnostics, estimate
from hierarchy.inputs.fitting.estimate import LEVEL, Estimate, Time
from hierarchy.inputs.fitting.history import Log
from hierarchy.inputs.layout import Source
from hierarchy.markov.accuracy import Accuracy
from hierarchy.model.component import Component
from hierarchy.model.fitted import Fitted
from hierarchy.rewards import results

_METHOD = "censored maximum likelihood"
_POINTS = 200  # of a curve
_SHOWN = 20  # components, in a repr
_TERMS = {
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
for _name, _words in (("mttf", "time to failure"), ("mttr", "time to repair")):
    _TERMS |= {
        _name: ("T", f"mean {_words}"),
        f"{_name}_lower": ("T", f"lower end of the {LEVEL:.0%} interval for the mean {_words}"),
        f"{_name}_upper": ("T", f"upper end of the {LEVEL:.0%} interval for the mean {_words}"),
        f"{_name}_family": ("1", f"family of the {_words}"),
        f"{_name}_cv": ("1", f"coefficient of variation of the {_words}"),
        f"{_name}_variation": ("1", f"coefficient of variation of the {_words} between periods"),
    }


def fit(
    log: Source, *, observed: Any = None, same: Mapping[str, Iterable[str]] | None = None
) -> "Fit":
    """Components whose times are fitted to a log of stops, with all that is uncertain about them.

    Stops of one machine that overlap are merged. Only observed hours count, and a run or a stop
    that their edges cut is censored. Each time gets the family that fits best, a factor for what
    the log leaves unknown of its mean, and factors for the days, weeks and months if those differ.

    Parameters
    ----------
    log : pandas.DataFrame, str or path-like
        From `read_log`, or a file that it reads without options.
    observed : Shifts, or pairs of a start and an end, optional
        When the machines were meant to run and the log was kept. A DataFrame with `start` and `end`
        serves too. By default, all the time from the log's first moment to its last. `Shifts`
        count only within that span.
    same : mapping of str to sequence of str, optional
        A name for machines that are alike, and so are pooled as one component with a count. List
        those that never stopped too.

    Returns
    -------
    Fit
        Its `components` go into a `Plant`, and its `table()` says what was found.

    Warns
    -----
    UserWarning
        If failures show a trend, or stops of several machines begin together. The model assumes
        neither.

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
    return Fit(Log.of("fit", log, observed, same))


class Fit:
    """What `fit` finds in a log. Its times are in hours, which a `Plant` converts to its own unit.

    Parameters
    ----------
    log : object
        What `fit` has made of its arguments. Call that to get a `Fit`.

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

    def __init__(self, log: Log) -> None:
        self._log = log
        self._estimates = [estimate.of(each, log.usual_repair()) for each in log.histories]
        self._joint = diagnostics.joint_stops(log)
        notes = diagnostics.of_the_rows(log) + diagnostics.of_a_silence(log)
        for note in notes + diagnostics.of_the_fit(log, self._estimates, *self._joint):
            checks.warn(f"fit: {note}")

    @property
    def components(self) -> list[Component]:
        """With `Uncertain` times, for `forecast` and `simulate`."""
        return [each.component() for each in self._estimates]

    @property
    def phase_type(self) -> list[Component]:
        """For the exact analyses: each time has its mean and cv, and no uncertainty."""
        return [each.phase_type() for each in self._estimates]

    def table(self) -> xr.Dataset:
        """What was found, by component.

        Returns
        -------
        xarray.Dataset
            - `machines`, `stops`, `observed_hours`, `up_hours` and `down_hours`.
            - `mttf` and `mttr`. Each has a 95% interval from `<name>_lower` to `<name>_upper`,
              a `<name>_family`, a `<name>_cv`, and `<name>_variation`, its cv between periods.
            - `trend`, in standard deviations and positive if failures come ever more often,
              with `trend_p_value`.
            - `joint_stops`, which begin with another machine's, and `joint_stops_by_chance`.
            - `downtime_by_cause` (component, cause), which adds up to `down_hours`.

            The attribute `error` is the largest standard error of a mean, as a share of it.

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
        rows = [_row(each, self._log.periods.hours) for each in self._estimates]
        columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        columns["joint_stops"], columns["joint_stops_by_chance"] = self._joint
        causes, hours = diagnostics.by_cause(self._log)
        variables: dict[str, results.Entry] = {
            name: ("component", x) for name, x in columns.items()
        }
        variables["downtime_by_cause"] = ("component", "cause"), hours
        return self._dataset(variables, {"cause": np.array(causes, str)})

    def curves(self) -> xr.Dataset:
        """The fitted distributions beside the data, as `plot.fit` draws them.

        Returns
        -------
        xarray.Dataset
            By `component`, `spell` ("run" or "repair") and `point`: `duration`, and the chance of
            lasting longer as `observed_survival` and `fitted_survival`. Also each `family`.

        Examples
        --------
        >>> import pandas as pd
        >>> import hierarchy as hy
        >>> log = pd.DataFrame({"start": ["2027-03-01 09:00", "2027-03-02 11:30"], "hours": [1, 4]})
        >>> repairs = hy.fit(log).curves().sel(component="machine", spell="repair")
        >>> sorted(set(repairs.observed_survival.values.round(2).tolist()))
        [0.0, 0.5, 1.0]
        """
        times = [[each.life, each.repair] for each in self._estimates]
        curves = np.moveaxis(np.array([[_curve(time) for time in both] for both in times]), 2, 0)
        dims, names = (
            ("component", "spell", "point"),
            ("duration", "observed_survival", "fitted_survival"),
        )
        variables: dict[str, results.Entry] = {
            n: (dims, x) for n, x in zip(names, curves, strict=True)
        }
        variables["family"] = dims[:2], np.array([[x.law.family for x in both] for both in times])
        return self._dataset(variables, {"spell": ["run", "repair"], "point": np.arange(_POINTS)})

    def _dataset(
        self, variables: Mapping[str, results.Entry], axes: Mapping[str, Any]
    ) -> xr.Dataset:
        fewest = min(time.events for each in self._estimates for time in (each.life, each.repair))
        names = np.array([each.name for each in self._estimates], str)
        accuracy = Accuracy(_METHOD, fewest**-0.5)
        return results.dataset(
            variables, {"component": names, **axes}, accuracy, time_unit="h", terms=_TERMS
        )

    def _summary(self) -> tuple[str, list[list[str]]]:
        stops = sum(len(each.repair.spells.begin) for each in self._estimates)
        caption = (
            f"Fit to {stops:,} stops in {self._log.periods.hours:,.0f} observed hours; times in h, "
            f"with {LEVEL:.0%} intervals"
        )
        return caption, [
            [e.name + f" × {e.machines}" * (e.machines > 1), _worded(e.life), _worded(e.repair)]
            for e in self._estimates
        ]

    def __repr__(self) -> str:
        caption, rows = self._summary()
        lines = [f"{name}: mttf {life}; mttr {repair}" for name, life, repair in rows[:_SHOWN]]
        lines += [f"and {len(rows) - _SHOWN} more"] * (len(rows) > _SHOWN)
        return "<" + "\n  ".join([caption, *lines]) + ">"

    def _repr_html_(self) -> str:
        caption, rows = self._summary()
        return display.as_table(caption, ["name", "mttf", "mttr"], rows)


def _worded(time: Time) -> str:
    mean, low, high = (f"{x:,.0f}" if x >= 100 else f"{x:.3g}" for x in (time.mean, *time.interval))
    return f"{mean} ({low} to {high}), {time.law.family}"


def _row(found: Estimate, hours: float) -> dict[str, Any]:
    row: dict[str, Any] = {
        "machines": found.machines,
        "stops": len(found.repair.spells.begin),
        "observed_hours": found.machines * hours,
        "up_hours": found.life.spells.lengths.sum(),
        "down_hours": found.repair.spells.lengths.sum(),
    }
    for name, time in (("mttf", found.life), ("mttr", found.repair)):
        row[name], (row[f"{name}_lower"], row[f"{name}_upper"]) = time.mean, time.interval
        row[f"{name}_family"], row[f"{name}_cv"] = time.law.family, time.cv
        row[f"{name}_variation"] = np.sqrt(np.expm1(time.variation.variances.sum()))
    row["trend"], row["trend_p_value"] = diagnostics.trend(found.life)
    return row


def _curve(time: Time) -> Array:
    """Durations, and the observed and the fitted chance of lasting longer."""
    from scipy import stats  # which takes a while to import

    spells, law = time.spells, Fitted(time.law.family, time.mean, time.law.shape)
    lengths, is_ended = spells.lengths[spells.is_begun], spells.is_ended[spells.is_begun]
    shown = np.append(lengths[is_ended & (lengths > 0)], law.ppf([0.1, 0.9]))
    durations = np.geomspace(
        np.quantile(shown, 0.01) / 2, 1.5 * np.append(shown, lengths).max(), _POINTS
    )
    seen = np.ones(_POINTS)
    if is_ended.any():
        data = stats.CensoredData(lengths[is_ended], right=lengths[~is_ended])
        seen = stats.ecdf(data).sf.evaluate(durations)
    return np.array([durations, seen, 1 - law.cdf(durations)])
