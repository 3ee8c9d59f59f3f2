"""The plot of a sweep: a family of loops, and their margins against what changes."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes

from ..numerics.dense import Array
from .canvas import Options, draw, literal
from .loop_plots import Curves, gain_panel, nyquist_panel

#: A parameter whose values span more than this ratio, about evenly in their logs, has a log axis.
LOG_RATIO = 30
#: More points than these are not marked one by one; and more names than those are not all written.
MOST_MARKED = 40
MOST_TICKS = 12
TICK_WIDTH = 22


class Series(NamedTuple):
    """The margins of one design; NaN where it is unstable."""

    label: str | None
    places: list[Any]  #: the parameter's values, or a name for each point
    phase_margin: Array
    disk_margin: Array
    stable_ranges: list[tuple[float, float]] | None


def sweep_plot(
    curves: Curves,
    series: Sequence[Series],
    variable: str | None,
    axis: str,
    ax: Any,
    options: Options,
) -> ControlPlot:
    """Draw the loop gains, the Nyquist curves, and the phase and disk margins.

    Those are against the one ``variable``, or else against named places on an ``axis``.
    """
    names = list(dict.fromkeys(place for each in series for place in each.places))

    def margin_panel(which: str, title: str, scale: float, axes: Axes) -> None:
        for count, each in enumerate(series):
            colour = f"C{count}"
            margins = scale * getattr(each, which)
            if variable is None:
                places = np.array([names.index(place) for place in each.places])
                axes.plot(places, margins, "o", color=colour)
                unstable = [(k - 0.5, k + 0.5) for k in places[np.isnan(margins)]]
            else:
                marker = "o" if len(margins) <= MOST_MARKED else ""
                axes.plot(each.places, margins, color=colour, marker=marker, markersize=3)
                edges = [min(names), *np.ravel(each.stable_ranges or []), max(names)]
                unstable = [(low, high) for low, high in zip(edges[::2], edges[1::2]) if low < high]
            _shade(axes, unstable, each.label, "C3" if len(series) == 1 else colour)
        axes.set(ylabel=title, ylim=(0, 1.05 * axes.get_ylim()[1]))
        if variable is None:
            _name_ticks(axes, names)
            axes.set(xlabel=literal(axis))
        else:
            axes.set(xlabel=literal(str(variable)), xscale=_scale(np.sort(names)))

    units = curves.units
    panels = [
        partial(gain_panel, curves),
        partial(nyquist_panel, curves),
        partial(margin_panel, "phase_margin", f"Phase margin [{units.angle}]", units.per_degree),
        partial(margin_panel, "disk_margin", "Disk margin", 1.0),
    ]
    return draw(panels, 2, ax, options, note=curves.note)


def _shade(axes: Axes, spans: list[tuple[Any, Any]], design: str | None, colour: str) -> None:
    label = "unstable" if design is None else literal(f"{design}: unstable")
    for count, (low, high) in enumerate(spans):
        axes.axvspan(low, high, color=colour, alpha=0.15, linewidth=0, label=label * (count == 0))


def _name_ticks(axes: Axes, names: list[str]) -> None:
    ticks = range(0, len(names), -(-len(names) // MOST_TICKS))
    labels = [literal(names[k], TICK_WIDTH) for k in ticks]
    is_long = sum(map(len, labels)) > 2 * TICK_WIDTH
    axes.set_xticks(ticks, labels, rotation=35 * is_long, ha="right" if is_long else "center")
    axes.set_xlim(-0.5, len(names) - 0.5)


def _scale(values: Array) -> str:
    spans_decades = values[0] > 0 and values[-1] > LOG_RATIO * values[0]
    return "log" if spans_decades and np.median(values) < values[-1] / 4 else "linear"
