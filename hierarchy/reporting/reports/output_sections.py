"""The first sections of a report: key figures, output over time, due dates and service levels.

Each function for a section returns None if the result lacks the variables that the section needs.
`name in view` says whether the result has a variable, and `view.horizon` is its last time as a
phrase, such as "in 720 h".
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

from hierarchy.reporting.figures import curves
from hierarchy.reporting.reports.content import (
    PERCENT,
    Headline,
    ReportChart,
    ReportColumn,
    ReportSection,
    ReportTable,
)
from hierarchy.reporting.reports.formatting import (
    format_probability,
    format_value,
    format_with_unit,
)
from hierarchy.reporting.reports.result_view import ResultView

# The headlines use the quantiles nearest to these probabilities. The 0.1 quantile of the output is
# reached nine times in ten, and the 0.9 quantile of the completion time is kept equally often.
_PROMISE_PROBABILITY = 0.1
_DUE_DATE_PROBABILITY = 0.9
_MAX_HEADLINES = 3  # for lots, and again for amounts
_MIN_CURVE_TIMES = 4  # Fewer times do not make a curve.


def headlines(view: ResultView) -> Iterator[Headline]:
    """Yield the result's key figures: for the output, the first lots, and a few amounts."""
    yield from _output_headlines(view)
    for lot_index in range(min(view.result.sizes.get("lot", 0), _MAX_HEADLINES)):
        yield from _lot_headlines(view, lot_index)
    if "service_level" in view and view.result["amount"].size <= _MAX_HEADLINES:
        for k, amount in enumerate(view.result["amount"].values.tolist()):
            label = f"Chance of at least {format_with_unit(amount, view.unit('amount'))}"
            yield Headline(label, view.value("service_level", amount=k), PERCENT, view.horizon)


def _output_headlines(view: ResultView) -> Iterator[Headline]:
    """Yield the expected output or else the long-run rate, and the output that can be promised."""
    if "reward_mean" in view:
        mean, remark = view.value("reward_mean"), view.horizon
        if "ideal_output" in view and (ideal := view.value("ideal_output").value) > 0:
            remark += f"; stops cost {format_value(1 - mean.value / ideal, PERCENT)}"
        yield Headline(f"Expected {view.reward_label}", mean, view.unit("reward_mean"), remark)
    elif "steady_rate" in view:
        rate, unit = view.value("steady_rate"), view.unit("steady_rate")
        yield Headline(f"Rate of {view.reward_label}", rate, unit, "in the long run")
    if "reward_quantile" in view and (nearest := view.nearest_probability(_PROMISE_PROBABILITY)):
        index, probability = nearest
        label = f"Can be promised {format_probability(1 - probability)}"
        yield Headline(
            label, view.promised_output(index), view.unit("reward_quantile"), view.horizon
        )


def _lot_headlines(view: ResultView, lot_index: int) -> Iterator[Headline]:
    """Yield a lot's due date or else its mean completion time, if the result has either."""
    lot = format_with_unit(view.result["lot"].values[lot_index].item(), view.unit("lot"))
    remark = ""
    if "completion_cdf" in view:
        finished = view.value("completion_cdf", lot=lot_index)
        if finished.value == 1 and "Monte Carlo" in str(view.result.attrs.get("method")):
            remark = f"every simulated run finished {view.horizon}"
        else:
            remark = f"the chance of finishing {view.horizon} is {format_value(finished, PERCENT)}"
    if "due_date" in view and (nearest := view.nearest_probability(_DUE_DATE_PROBABILITY)):
        index, probability = nearest
        label = f"Due date for {lot}, kept {format_probability(probability)}"
        yield Headline(label, view.due_date(lot_index, index), view.unit("due_date"), remark)
    elif "completion_mean" in view:
        mean = view.value("completion_mean", lot=lot_index)
        yield Headline(f"Expected time for {lot}", mean, view.unit("completion_mean"), remark)


def key_figures(view: ResultView) -> ReportSection | None:
    """Return the opening section, which holds the headlines."""
    found = list(headlines(view))
    return ReportSection("The answer", sheet="Answer", headlines=found) if found else None


def output_over_time(view: ResultView) -> ReportSection | None:
    """Return the section with the mean and the quantiles of the cumulative output at each time."""
    if "time" not in view.result.dims or not ("reward_mean" in view or "reward_quantile" in view):
        return None
    time_column, times = view.time_column()
    columns, cells_by_column = [time_column], [times]

    def add_column(heading: str, name: str, **indices: int) -> None:
        if name in view:
            columns.append(view.column(heading, name))
            cells_by_column.append(view.values(name, "time", **indices))

    add_column("Expected", "reward_mean")
    add_column("Standard deviation", "reward_std")
    if "reward_quantile" in view:
        for k, probability in enumerate(view.result["probability"].values):
            heading = f"Reached {format_probability(1 - probability)}"
            add_column(heading, "reward_quantile", probability=k)
    add_column("With no stops", "ideal_output")
    # With many times the chart says enough, and the whole table is folded away.
    visible_rows = 0 if len(times) > _MIN_CURVE_TIMES else _MIN_CURVE_TIMES
    table = ReportTable(columns, list(zip(*cells_by_column, strict=True)), visible_rows)
    title = f"{view.reward_label[:1].upper()}{view.reward_label[1:]} over time"
    return ReportSection(title, sheet="Over time", charts=_output_charts(view), tables=[table])


def _output_charts(view: ResultView) -> list[ReportChart]:
    """Return fan charts of the output if it has quantiles, and otherwise a chart of its mean."""
    names = {"reward_mean", "reward_std", "reward_quantile", "ideal_output"}
    output = view.result[sorted(names & set(view.result.data_vars))]
    output = output.squeeze([dim for dim in ("lot", "amount") if dim in output.dims], drop=True)
    if "reward_quantile" not in view:
        return [ReportChart("The expected total over time", partial(curves.production, output))]
    charts = [ReportChart("The range of the total over time", partial(curves.fan, output))]
    if "ideal_output" in view and output.sizes["time"] >= _MIN_CURVE_TIMES:
        draw = partial(curves.fan, output, shortfall=True)
        charts.append(ReportChart("How far the total falls behind that with no stops", draw))
    return charts


def due_dates(view: ResultView) -> ReportSection | None:
    """Return the section with each lot's due date for each probability."""
    if "due_date" not in view:
        return None
    is_dated = "due_at" in view.result.variables
    columns = [view.column("Lot", "lot"), ReportColumn("Chance of being finished", PERCENT)]
    if is_dated:
        columns.append(ReportColumn("By"))
    columns.append(view.column("After", "due_date"))
    rows: list[list[Any]] = []
    for i, lot in enumerate(view.result["lot"].values.tolist()):
        for j, probability in enumerate(view.result["probability"].values.tolist()):
            date = [view.due_date(i, j).value] if is_dated else []
            rows.append([lot, probability, *date, view.value("due_date", lot=i, probability=j)])
    return ReportSection(
        "When the lot is finished", sheet="Due dates", tables=[ReportTable(columns, rows)]
    )


def service_levels(view: ResultView) -> ReportSection | None:
    """Return the section with the probability of reaching each amount by the last time."""
    if "service_level" not in view:
        return None
    amounts = view.result["amount"].values.tolist()
    columns = [view.column("At least", "amount"), ReportColumn(f"Chance {view.horizon}", PERCENT)]
    rows = list(zip(amounts, view.values("service_level", "amount"), strict=True))
    charts = []
    if len(amounts) > _MAX_HEADLINES:
        draw = partial(curves.service_level, view.last[["service_level"]].squeeze(drop=False))
        charts.append(ReportChart("The chance of each amount", draw))
    table = ReportTable(columns, rows, visible_rows=0 if charts else _MAX_HEADLINES)
    return ReportSection(
        "How sure each amount is", sheet="Service levels", charts=charts, tables=[table]
    )
