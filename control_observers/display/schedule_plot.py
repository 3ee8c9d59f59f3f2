"""The plot of a gain schedule: its gains and its margins against the variable."""

from functools import partial
from typing import Any

import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes

from ..numerics.dense import Array
from .canvas import Options, Panel, draw, literal

#: A panel draws this many gains, and says how many it has left out.
MOST_GAINS = 10
STYLES = ("-", "--")


def schedule_plot(
    variable: str,
    points: Array,
    gains: dict[str, dict[str, Array]],
    measure: str,
    margins: tuple[Array, Array, Array],
    ax: Any,
    options: Options,
) -> ControlPlot:
    """Draw a panel for each kind of gain, and the ``margins``: values, exact, and interpolated."""
    drawn = {title: dict(list(curves.items())[:MOST_GAINS]) for title, curves in gains.items()}
    names = list(dict.fromkeys(name for curves in drawn.values() for name in curves))

    def gain_panel(title: str, axes: Axes) -> None:
        for name, values in drawn[title].items():
            k = names.index(name)
            style = {"color": f"C{k % 10}", "linestyle": STYLES[k // 10 % 2], "markersize": 4}
            axes.plot(points, values, marker="o", label=literal(name), **style)  # type: ignore[arg-type]
        axes.set(ylabel=title)

    def margin_panel(axes: Axes) -> None:
        values, exact, interpolated = margins
        at_points = np.isin(values, points)
        if not at_points.all():
            axes.plot(values, interpolated, color="black", label="schedule")
            axes.plot(values, exact, color="0.55", linestyle=":", label="exact design")
        axes.plot(points, exact[at_points], "o", color="black", markersize=4, label="points")
        axes.set(xlabel=literal(variable), ylabel=measure.capitalize())
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])

    left_out = sum(len(gains[title]) - len(drawn[title]) for title in gains)
    note = "The margins are for a variable that moves slowly."
    note += f" {left_out} more gains are not drawn." * bool(left_out)
    panels: list[Panel] = [*(partial(gain_panel, title) for title in gains), margin_panel]
    return draw(panels, 1, ax, options, size=(7.0, 2.2), share_x=True, note=note)
