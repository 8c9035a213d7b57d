"""Tests of the layout of figures: their titles, legends, tick labels and annotations."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import hierarchy as hy

MACHINE = hy.RewardModel([[-0.1, 0.1], [0.5, -0.5]], {"throughput": [12, 0]})
PLANT = hy.Plant([hy.Component("saw", mttf=9, mttr=1), hy.Component("kiln", mttf=4, mttr=1)])
FLOW = hy.Flow({"cut": {"saw": 5}, "dry": {"kiln": 5}})


def render(figure, *arguments, layout="constrained", **options):
    """Draw a figure on new axes and lay it out, so that the extents of its text are known."""
    ax = figure(*arguments, ax=Figure(layout=layout).subplots(), **options)
    ax.figure.draw_without_rendering()
    return ax


@pytest.mark.parametrize("layout", [None, "constrained"])
@pytest.mark.parametrize(
    ("figure", "result"),
    [
        (hy.plot.production, lambda: MACHINE.accumulated(range(9))),
        (hy.plot.fan, lambda: MACHINE.quantile(range(9), [0.1, 0.5, 0.9])),
        (hy.plot.availability, lambda: MACHINE.transient(range(9))),
        (hy.plot.service_level, lambda: MACHINE.distribution(range(4, 12), range(0, 100, 10))),
        (hy.plot.stages, lambda: hy.forecast(PLANT, FLOW, time=80, probability=None)),
        (hy.plot.tornado, lambda: hy.sensitivity(PLANT, FLOW)),
    ],
    ids=range(6),
)
def test_a_figure_has_a_title_and_its_legend_covers_nothing(figure, result, layout):
    ax = render(figure, result(), layout=layout)
    legend = ax.get_legend().get_window_extent()
    assert ax.get_title()
    assert 0 <= legend.y0 < legend.y1 <= ax.xaxis.label.get_window_extent().y0 + 1


def test_a_distribution_is_in_per_cent_with_its_quantiles_marked():
    ax = render(hy.plot.distribution, MACHINE.distribution(80, range(500, 960, 2)))
    quantiles = MACHINE.quantile(80, [0.1, 0.5, 0.9]).reward_quantile.values[0]
    assert "100%" in [label.get_text() for label in ax.get_yticklabels()]
    assert [x.get_text() for x in ax.texts] == [
        f"{p}%: {q:.0f}" for p, q in zip((10, 50, 90), quantiles, strict=True)
    ]


def test_the_quantile_labels_of_close_curves_do_not_overlap():
    ax = render(hy.plot.service_level, MACHINE.distribution([78, 80, 82], range(500, 990, 2)))
    boxes = [text.get_window_extent() for text in ax.texts]
    assert [text.get_text().count("·") for text in ax.texts] == [2, 2, 2]
    assert not any(a.overlaps(b) for k, a in enumerate(boxes) for b in boxes[:k])


def test_a_heat_map_is_annotated_and_labels_name_a_single_amount():
    def study(speed, hours):
        return (
            hy.RewardModel([[-0.1, 0.1], [0.5, -0.5]], {"throughput": [speed, 0]})
            .distribution(hours, 1000)
            .squeeze("time", drop=True)
        )

    result = hy.sweep(study, {"speed": [12, 14], "hours": [90, 100, 110]})
    ax = render(hy.plot.sweep, result, "service_level", kind="heatmap", x="hours")
    assert [x.get_text() for x in ax.texts] == [
        f"{x:.1%}" for x in result.service_level.values.ravel()
    ]
    assert (
        render(hy.plot.sweep, result, "service_level").get_ylabel()
        == "probability of at least 1,000 parts"
    )
    over_time = render(hy.plot.service_level, MACHINE.distribution([90, 100], 1000))
    assert (over_time.get_xlabel(), over_time.get_ylabel()) == (
        "time (h)",
        "probability of at least 1,000 parts",
    )


@pytest.mark.parametrize("indexer", [{}, {"time": 0}])
def test_a_single_time_is_drawn_as_a_point_with_an_error_bar(indexer):
    result = MACHINE.accumulated(8).isel(indexer)
    ax = render(hy.plot.production, result)
    low, high = ax.collections[0].get_segments()[0][:, 1]
    assert [low, high] == pytest.approx(
        result.reward_mean.item() + np.array([-1, 1]) * result.reward_std.item()
    )
    assert (ax.get_title(), ax.lines[0].get_marker()) == ("Expected production by 8 h", "o")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["8 h"]
