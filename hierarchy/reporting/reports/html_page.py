"""A report as one HTML file, which loads nothing."""

import base64
import io
import warnings
from collections.abc import Sequence
from importlib import resources
from typing import Any

from hierarchy.base import extras, files
from hierarchy.reporting.figures.axes import as_name
from hierarchy.reporting.reports.content import Chart, Section, spelt, spelt_error, with_unit

WIDE, NARROW = 8.6, 4.4  # inches; a phone gets a figure of its own, whose text stays legible
_CURVE, _MARGINS, _BAR, _MOST_BARS = 3.7, 1.6, 0.26, 25
_LETTERS = 18  # of a name, in a narrow figure
_STYLE: Any = {"svg.fonttype": "none", "svg.hashsalt": "report", "font.size": 10}
_STYLE |= {"axes.spines.top": False, "axes.spines.right": False, "axes.titlesize": 11}


def drawn(chart: Chart, width: float, form: str = "svg") -> bytes:
    """Whatever style the user has set for figures of their own."""
    import matplotlib as mpl
    import matplotlib.style
    from matplotlib.figure import Figure

    height = _MARGINS + _BAR * min(max(chart.bars, 4), _MOST_BARS) if chart.bars else _CURVE
    file = io.BytesIO()
    with mpl.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")  # the browser has the fonts
        figure = Figure(figsize=(width, height + 0.5 * (width < WIDE)), layout="constrained")
        chart.draw(ax := figure.subplots())
        if width < WIDE:
            for text in (ax.title, ax.xaxis.label, ax.yaxis.label):
                text.set_wrap(True)
            ax.tick_params(labelsize=9)
            if chart.bars:
                names = [label.get_text().replace(r"\$", "$") for label in ax.get_yticklabels()]
                ax.set_yticks(ax.get_yticks(), [as_name(name, _LETTERS) for name in names])
        if chart.bars:
            ax.set_ylabel("")
        figure.savefig(file, format=form, metadata={"Date": None} if form == "svg" else None)
    return file.getvalue()


def _address(chart: Chart, width: float) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(drawn(chart, width)).decode()


def page(title: str, sections: Sequence[Section]) -> bytes:
    """Every text in it is escaped."""
    extras.need("A report's figures", "matplotlib")
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.globals |= {"spelt": spelt, "error": spelt_error, "with_unit": with_unit}
    environment.globals |= {"address": _address, "WIDE": WIDE, "NARROW": NARROW}
    template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    text = environment.from_string(template).render(title=title, sections=sections)
    return files.NOT_XML.sub("\ufffd", text).encode()
