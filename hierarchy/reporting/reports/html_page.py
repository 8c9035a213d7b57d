"""The layout of a report as one self-contained HTML page, from the Jinja template `page.html`.

Each chart is embedded twice as SVG: a wide version, and a narrow one whose text stays legible on a
phone. The page loads nothing from elsewhere.
"""

import base64
import io
import warnings
from collections.abc import Sequence
from importlib import resources
from typing import Any

from hierarchy.base import extras, files
from hierarchy.reporting.figures.labels import tick_label
from hierarchy.reporting.reports.content import ReportChart, ReportSection
from hierarchy.reporting.reports.formatting import format_error, format_value, format_with_unit

# The sizes of a chart, in inches.
_WIDE, _NARROW = 8.6, 4.4  # the two widths
_CURVE_HEIGHT = 3.7
_BAR_HEIGHT = 0.26
_BAR_CHART_MARGINS = 1.6
_WRAPPED_TEXT_HEIGHT = 0.5  # A narrow chart needs this much more for its wrapped labels.

_MIN_BARS, _MAX_BARS = 4, 25  # A bar chart's height grows with its bars only within this range.
_NARROW_NAME_LENGTH = 18  # characters
_STYLE: Any = {
    "svg.fonttype": "none",  # Text stays text, and the browser chooses the fonts.
    "svg.hashsalt": "report",  # The same result then gives the same file.
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 11,
}


def render_page(title: str, sections: Sequence[ReportSection]) -> bytes:
    """Return the bytes of the HTML page. All text in it is escaped."""
    extras.require_packages("A report's figures", "matplotlib")
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.globals |= {
        "format_value": format_value,
        "format_error": format_error,
        "format_with_unit": format_with_unit,
        "data_uri": _data_uri,
        "WIDE": _WIDE,
        "NARROW": _NARROW,
    }
    template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    text = environment.from_string(template).render(title=title, sections=sections)
    # Characters that XML forbids become the Unicode replacement character.
    return files.NOT_XML.sub("\ufffd", text).encode()


def _data_uri(chart: ReportChart, width: float) -> str:
    """Return the chart as a data URI, which embeds it in the page."""
    return "data:image/svg+xml;base64," + base64.b64encode(render_chart(chart, width)).decode()


def render_chart(chart: ReportChart, width: float, file_format: str = "svg") -> bytes:
    """Return the image of a chart in the report's style, whatever style the user has set."""
    import matplotlib as mpl
    import matplotlib.style
    from matplotlib.figure import Figure

    is_narrow = width < _WIDE
    height = _CURVE_HEIGHT
    if chart.bar_count:
        height = _BAR_CHART_MARGINS + _BAR_HEIGHT * min(max(chart.bar_count, _MIN_BARS), _MAX_BARS)
    if is_narrow:
        height += _WRAPPED_TEXT_HEIGHT
    file = io.BytesIO()
    with mpl.style.context(["default", _STYLE]), warnings.catch_warnings():
        # Glyphs that Matplotlib's fonts lack do not matter in SVG, whose text the browser draws.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")
        figure = Figure(figsize=(width, height), layout="constrained")
        ax = figure.subplots()
        chart.draw(ax)
        if is_narrow:
            _shrink_text(ax, is_bar_chart=bool(chart.bar_count))
        if chart.bar_count:
            ax.set_ylabel("")
        metadata = {"Date": None} if file_format == "svg" else None
        figure.savefig(file, format=file_format, metadata=metadata)
    return file.getvalue()


def _shrink_text(ax: Any, *, is_bar_chart: bool) -> None:
    """Fit a chart's text to the narrow width: wrap the labels, and shorten the names of bars."""
    for text in (ax.title, ax.xaxis.label, ax.yaxis.label):
        text.set_wrap(True)
    ax.tick_params(labelsize=9)
    if is_bar_chart:
        # The names are unescaped first, since `tick_label` escapes them again.
        names = [label.get_text().replace(r"\$", "$") for label in ax.get_yticklabels()]
        ax.set_yticks(ax.get_yticks(), [tick_label(name, _NARROW_NAME_LENGTH) for name in names])
