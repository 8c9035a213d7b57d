"""The first sections of a report: the answer, and the output over time."""

from collections.abc import Iterator
from functools import partial

from hierarchy.reporting.figures import curves
from hierarchy.reporting.reports.result_view import Case, how_often
from hierarchy.reporting.reports.content import (
    SHARE,
    Chart,
    Column,
    Headline,
    Section,
    Table,
    spelt,
    with_unit,
)

PROMISE, DUE = 0.1, 0.9  # the probabilities of what is promised, and of a due date
_MOST = 3  # lots or amounts among the headlines
_CURVE = 4  # times, from which on they make one


def headlines(case: Case) -> Iterator[Headline]:
    """What the result has of them."""
    yield from _of_the_output(case)
    for k in range(min(case.result.sizes.get("lot", 0), _MOST)):
        yield from _of_a_lot(case, k)
    amounts = case.result["amount"].values if "service_level" in case else ()
    for k, amount in enumerate(amounts if len(amounts) <= _MOST else ()):
        label = f"Chance of at least {with_unit(amount.item(), case.unit('amount'))}"
        yield Headline(label, case.figures("service_level", amount=k), SHARE, case.horizon)


def _of_the_output(case: Case) -> Iterator[Headline]:
    if "reward_mean" in case:
        mean, remark = case.figures("reward_mean"), case.horizon
        if "ideal_output" in case and (ideal := case.figures("ideal_output").value) > 0:
            remark += f"; stops cost {spelt(1 - mean.value / ideal, SHARE)}"
        yield Headline(f"Expected {case.made}", mean, case.unit("reward_mean"), remark)
    elif "steady_rate" in case:
        rate = case.figures("steady_rate")
        yield Headline(f"Rate of {case.made}", rate, case.unit("steady_rate"), "in the long run")
    if "reward_quantile" in case and (found := case.nearest(PROMISE)):
        label = f"Can be promised {how_often(1 - found[1])}"
        yield Headline(label, case.promise(found[0]), case.unit("reward_quantile"), case.horizon)


def _of_a_lot(case: Case, k: int) -> Iterator[Headline]:
    lot, remark = with_unit(case.result["lot"].values[k].item(), case.unit("lot")), ""
    if "completion_cdf" in case:
        chance = case.figures("completion_cdf", lot=k)
        remark = f"the chance of finishing {case.horizon} is {spelt(chance, SHARE)}"
        if chance.value == 1 and "Monte Carlo" in str(case.result.attrs.get("method")):
            remark = f"every simulated run finished {case.horizon}"
    if "due_date" in case and (found := case.nearest(DUE)):
        label = f"Due date for {lot}, kept {how_often(found[1])}"
        yield Headline(label, case.due(k, found[0]), case.unit("due_date"), remark)
    elif "completion_mean" in case:
        mean = case.figures("completion_mean", lot=k)
        yield Headline(f"Expected time for {lot}", mean, case.unit("completion_mean"), remark)


def answer(case: Case) -> Section | None:
    """The headlines."""
    found = list(headlines(case))
    return Section("The answer", "Answer", headlines=found) if found else None


def over_time(case: Case) -> Section | None:
    """The mean and the quantiles at each time."""
    if "time" not in case.result.dims or not ("reward_mean" in case or "reward_quantile" in case):
        return None
    first, times = case.times()
    columns, cells = [first], [times]
    for name, heading in (("reward_mean", "Expected"), ("reward_std", "Standard deviation")):
        if name in case:
            columns.append(case.column(heading, name))
            cells.append(case.figures(name, "time"))
    chances = case.result["probability"].values if "reward_quantile" in case else ()
    for k, chance in enumerate(chances):
        columns.append(case.column(f"Reached {how_often(1 - chance)}", "reward_quantile"))
        cells.append(case.figures("reward_quantile", "time", probability=k))
    if "ideal_output" in case:
        columns.append(case.column("With no stops", "ideal_output"))
        cells.append(case.figures("ideal_output", "time"))
    title = f"{case.made[:1].upper()}{case.made[1:]} over time"
    table = Table(columns, list(zip(*cells, strict=True)), 0 if len(times) > _CURVE else _CURVE)
    return Section(title, "Over time", charts=_curves(case), tables=[table])


def _curves(case: Case) -> list[Chart]:
    names = {"reward_mean", "reward_std", "reward_quantile", "ideal_output"}
    own = case.result[sorted(names & set(case.result.data_vars))]
    own = own.squeeze([dim for dim in ("lot", "amount") if dim in own.dims], drop=True)
    if "reward_quantile" not in case:
        return [Chart("The expected total over time", partial(curves.production, own))]
    charts = [Chart("The range of the total over time", partial(curves.fan, own))]
    if "ideal_output" in case and own.sizes["time"] >= _CURVE:
        draw = partial(curves.fan, own, shortfall=True)
        charts.append(Chart("How far the total falls behind that with no stops", draw))
    return charts


def due_dates(case: Case) -> Section | None:
    """Each lot's, for each probability."""
    if "due_date" not in case:
        return None
    is_dated = "due_at" in case.result.variables
    columns = [case.column("Lot", "lot"), Column("Chance of being finished", SHARE)]
    columns += [Column("By")] * is_dated + [case.column("After", "due_date")]
    rows = [
        [
            lot,
            chance,
            *[case.due(k, j).value] * is_dated,
            case.figures("due_date", lot=k, probability=j),
        ]
        for k, lot in enumerate(case.result["lot"].values.tolist())
        for j, chance in enumerate(case.result["probability"].values.tolist())
    ]
    return Section("When the lot is finished", "Due dates", tables=[Table(columns, rows)])


def service_levels(case: Case) -> Section | None:
    """At the last time."""
    if "service_level" not in case:
        return None
    amounts = case.result["amount"].values.tolist()
    columns = [case.column("At least", "amount"), Column(f"Chance {case.horizon}", SHARE)]
    rows = list(zip(amounts, case.figures("service_level", "amount"), strict=True))
    curve = case.last[["service_level"]].squeeze(drop=False) if len(amounts) > _MOST else None
    charts = (
        []
        if curve is None
        else [Chart("The chance of each amount", partial(curves.service_level, curve))]
    )
    return Section(
        "How sure each amount is",
        "Service levels",
        charts=charts,
        tables=[Table(columns, rows, 0 if charts else _MOST)],
    )
