"""Panels, which say what to draw, and the one place that draws them."""

import importlib.util
import io
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from quietmc._base.errors import Error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE: Any = {
    # A user's names must not be read as mathematics.
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "legend.edgecolor": "none",
    "legend.framealpha": 0.9,
    "font.size": 9,
}
#: More labels than this would overlap under a panel's bars.
_MOST_TICKS = 12
#: More dots than this would hide each other, and any line among them.
_MOST_SOLID_DOTS = 200


class Series(NamedTuple):
    """Values to draw as a "line", a "dashed" one, "dots", "bars", or a "band" between two rows.

    Bars may have `ends`, a row of low ends and a row of high ones.
    """

    label: str
    x: Any
    y: Any
    style: str = "line"
    ends: Any = None


class Panel(NamedTuple):
    """One pair of axes. `logs` names the logarithmic ones."""

    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    logs: str = ""


def require_matplotlib() -> None:
    """Raise unless pictures can be drawn."""
    if importlib.util.find_spec("matplotlib") is None:
        raise Error("Pictures need matplotlib: pip install 'quietmc[plot]'.")


def figure(panels: Sequence[Panel], *, managed: bool = False) -> "Figure":
    """Draw panels, two to a row. A `managed` figure is pyplot's, and so shows in a notebook."""
    require_matplotlib()
    import matplotlib
    from matplotlib.figure import Figure

    columns = min(len(panels), 2)
    rows = math.ceil(len(panels) / columns)
    with matplotlib.rc_context(_STYLE):
        make = importlib.import_module("matplotlib.pyplot").figure if managed else Figure
        canvas: Figure = make(figsize=(4.8 * columns, 3.4 * rows), layout="constrained")
        for place, panel in enumerate(panels):
            _draw(canvas.add_subplot(rows, columns, place + 1), panel)
    return canvas


def as_svg(panel: Panel) -> str:
    """Return one panel as an SVG document."""
    out = io.StringIO()
    figure([panel]).savefig(
        out, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
    )
    return out.getvalue()


def _draw(axes: Any, panel: Panel) -> None:
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    for number, (label, x, values, style, ends) in enumerate(panel.series):
        y = np.array(values, dtype=float)
        y = np.where(y > 0, y, np.nan) if "y" in panel.logs else y
        if style == "bars":
            width = 0.8 / len(panel.series)
            places = np.arange(len(x)) + (number + 0.5) * width - 0.4
            axes.bar(places, y, width, label=label)
            if ends is not None:
                axes.vlines(places, *ends, color="black", linewidth=1)
            every = math.ceil(len(x) / _MOST_TICKS)
            axes.set_xticks(range(0, len(x), every), x[::every])
        elif style == "band":
            axes.fill_between(x, *y, alpha=0.25, linewidth=0, label=label)
        elif style == "dots":
            is_crowded = len(y) > _MOST_SOLID_DOTS
            axes.plot(x, y, ".", label=label, **({"ms": 3, "alpha": 0.5} if is_crowded else {}))
        else:
            marks = {"line": "-" if len(y) > 40 else ".-", "dashed": "--"}[style]
            axes.plot(x, y, marks, label=label, color="gray" if style == "dashed" else None)
    for name in panel.logs:
        if any(np.any(np.array(getattr(series, name), dtype=float) > 0) for series in panel.series):
            axes.set(**{f"{name}scale": "log"})
            axis = getattr(axes, f"{name}axis")
            low, high = axis.get_view_interval()
            plain = FuncFormatter(lambda value, _: f"{value:.3g}")
            axis.set_major_formatter(plain)
            if high < 30 * low:
                axis.set_minor_locator(LogLocator(subs=(2, 5)))
            axis.set_minor_formatter(plain if high < 30 * low else NullFormatter())
    axes.set(title=panel.title, xlabel=panel.x_label, ylabel=panel.y_label)
    axes.grid(alpha=0.2)
    if len(panel.series) > 1:
        axes.legend()
