"""The result of `loop_sweep`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from control import ControlPlot
from numpy.typing import ArrayLike

from ..arguments.values import as_choice
from ..display import loop_plots as plots
from ..display.sweep_plot import Series, sweep_plot
from ..display.text import Report, Table, plural
from ..numerics.dense import Array
from .curves import gang_curves, loop_curves
from .loop_analysis import LoopAnalysis
from .sweep_points import Point, cell

Ranges = list[tuple[float, float]]

#: A table lists this many points of a design, and a plot draws so many loops, or fewer of each
#: among several designs.
MOST_ROWS = 20
MOST_CURVES = 24
MOST_CURVES_OF_A_DESIGN = 6
#: The columns of a table, and of a data frame.
COLUMNS = (
    "stable",
    "lower_gain_limit",
    "upper_gain_limit",
    "phase_margin",
    "delay_margin",
    "disk_margin",
    "peak_sensitivity",
    "crossover_frequency",
)


class LoopSweep(Report):
    """The result of `loop_sweep`. It prints as a table.

    Attributes
    ----------
    points : list
        For each loop, the dict of its parameters, its plant's key or position, or its design's
        name. With several designs on several plants, a dict with "design" beside those.
    analyses : list of LoopAnalysis
        The margins and the systems of each loop.

    See Also
    --------
    loop_sweep : Make one.
    """

    def __init__(
        self,
        points: list[Point],
        analyses: list[LoopAnalysis],
        variable: str | None,
        ranges: dict[Any, Ranges] | None,
    ) -> None:
        self.points = [point.shown for point in points]
        self.analyses = analyses
        self._points = points
        self._variable = variable
        self._ranges = ranges

    @property
    def stable(self) -> Array:
        """For each point, whether the loop is stable."""
        return np.array([analysis.stable for analysis in self.analyses])

    @property
    def worst(self) -> LoopAnalysis:
        """The first analysis that is unstable, or else the one with the least disk margin.

        Its ``point`` says where it is.
        """
        return min(self.analyses, key=_badness)

    @property
    def stable_ranges(self) -> Ranges | dict[Any, Ranges]:
        """The ``(low, high)`` of the one parameter where the loop is stable; by name for designs.

        Each edge is found by bisection between two points, or is an end of the sweep. An unstable
        interval that lies between two stable points is not seen.
        """
        if self._ranges is None:
            raise ValueError("stable_ranges needs a sweep over one parameter, which is a number.")
        return self._ranges.get(None, self._ranges)

    def to_pandas(self) -> Any:
        """Return the points and their margins as a data frame, with NaN where there is none.

        Returns
        -------
        pandas.DataFrame
        """
        import pandas as pd  # type: ignore[import-untyped,import-not-found,unused-ignore]

        rows = []
        for point, analysis in zip(self._points, self.analyses):
            rows.append(point.columns | dict(zip(COLUMNS, _figures(analysis))))
        return pd.DataFrame(rows)

    def plot(
        self,
        kind: str = "margins",
        *,
        omega: ArrayLike | None = None,
        dB: bool | None = None,
        Hz: bool | None = None,
        deg: bool | None = None,
        ax: Any = None,
        **options: Any,
    ) -> ControlPlot:
        """Draw the family of loops, and their margins against the parameter.

        Parameters
        ----------
        kind : {'margins', 'loop', 'bode', 'nyquist', 'gang_of_four'}, optional
            'margins' has the loop gains, the Nyquist curves, and the phase and disk margins, with
            the unstable ranges shaded. The others are the family's `LoopAnalysis.plot`.
        omega, dB, Hz, deg : optional
            As in `LoopAnalysis.plot`.
        ax : Axes or array of Axes, optional
            One for each panel; a single one gets the first panel alone.
        options : optional
            ``title``, and keywords for the lines, as in python-control's plots.

        Returns
        -------
        control.ControlPlot
        """
        as_choice(kind, "kind", ("margins", *plots.LOOP_PANELS, "gang_of_four"))
        units = plots.Units.of(dB, Hz, deg, self.analyses[0]._dt is True)
        groups = self._by_design()
        most = MOST_CURVES if len(groups) == 1 else MOST_CURVES_OF_A_DESIGN
        chosen = [self._shown(rows, most) for rows in groups.values()]
        drawn = [k for rows in chosen for k in rows]
        cases = {str(k): self.analyses[k]._case() for k in drawn}
        curves = (gang_curves if kind == "gang_of_four" else loop_curves)(cases, omega, units)

        styled = {}
        for count, (design, rows) in enumerate(zip(groups, chosen)):
            colours = plots.family_colours(len(rows))
            in_legend = max(rows, key=lambda k: self.analyses[k].stable)
            for position, k in enumerate(rows):
                label = _label(self._points[k])
                style = {"color": colours[position], "linewidth": 1.0}
                if len(groups) > 1:
                    label = str(design) if k == in_legend else ""
                    style = {"color": f"C{count}", "linewidth": 1.5 if len(rows) == 1 else 0.7}
                elif len(rows) > plots.MOST_LABELLED and 0 < position < len(rows) - 1:
                    label = ""
                if not self.analyses[k].stable:
                    style["linestyle"] = ":"
                styled[str(k)] = curves.cases[str(k)]._replace(label=label, style=style)
        notes = [] if self.stable[drawn].all() else ["Dotted loops are unstable."]
        if len(drawn) < len(self.analyses):
            notes.append(f"{len(drawn)} of the {len(self.analyses)} loops are drawn.")
        curves = curves._replace(cases=styled, note=" ".join(notes))
        if kind == "margins":
            plant = self._points[0].plant
            axis = ", ".join(map(str, plant)) if isinstance(plant, dict) else ""
            return sweep_plot(curves, self._series(), self._variable, axis, ax, options)
        if kind == "gang_of_four":
            return plots.gang_of_four_plot(curves, ax, options)
        return plots.loop_plot(curves, kind, ax, options)

    def _by_design(self) -> dict[Any, list[int]]:
        """Return the positions of each design's points, in the order of the parameter."""
        groups: dict[Any, list[int]] = {}
        for k, point in enumerate(self._points):
            groups.setdefault(point.design, []).append(k)
        if self._variable is not None:
            for rows in groups.values():
                rows.sort(key=lambda k: self._points[k].plant[self._variable])
        return groups

    def _shown(self, rows: list[int], most: int) -> list[int]:
        """Return some evenly spaced points among many, with the worst."""
        if len(rows) <= most:
            return rows
        spaced = {rows[round(k)] for k in np.linspace(0, len(rows) - 1, max(most - 1, 2))}
        worst = min(rows, key=lambda k: _badness(self.analyses[k]))
        return [k for k in rows if k in spaced or k == worst]

    def _series(self) -> list[Series]:
        series = []
        groups = self._by_design()
        is_one_plant = self._points[0].plant is None
        for design, rows in groups.items():
            points = [self._points[k] for k in rows]
            places: list[Any] = [_label(point._replace(design=None)) for point in points]
            if is_one_plant:
                places = [str(design)]
            elif self._variable is not None:
                places = [point.plant[self._variable] for point in points]
            elif isinstance(points[0].plant, dict):
                places = [", ".join(map(cell, point.plant.values())) for point in points]
            analyses = [self.analyses[k] for k in rows]
            phase = np.array([each.phase_margin for each in analyses], float)
            disk = np.array([each.disk_margin for each in analyses], float)
            stable = None if self._ranges is None else self._ranges[design]
            series.append(
                Series(None if design is None else str(design), places, phase, disk, stable)
            )
        return series

    def _tables(self) -> list[Table]:
        first = self.analyses[0]
        rows = []
        for positions in self._by_design().values():
            for k in self._shown(positions, MOST_ROWS):
                names = [cell(value) for value in self._points[k].columns.values()]
                rows.append([*names, *self.analyses[k]._cells()[:-1]])
        header = [*map(str, self._points[0].columns), *first._headings()[:-1]]
        count = len(self.analyses)
        unstable = count - int(self.stable.sum())
        verdict = f"{unstable} UNSTABLE" if unstable else "all stable"
        together = ", simultaneous in all loops" if len(first._signals) > 1 else ""
        title = f"Margins {first._place()}{together}: {plural(count, 'loop')}, {verdict}"
        title += "".join(dict.fromkeys(each._free_note() for each in self.analyses))

        notes = [f"{len(rows)} of them are listed; to_pandas() has all."] * (len(rows) < count)
        for design, ranges in (self._ranges or {}).items():
            intervals = ", and ".join(f"from {low:.4g} to {high:.4g}" for low, high in ranges)
            subject = "It" if design is None else repr(design)
            where = f"for {self._variable} {intervals}" if ranges else "nowhere"
            notes.append(f"{subject} is stable {where}.")
        if not unstable and count > 1:
            worst = self._points[self.analyses.index(self.worst)]
            notes.append(f"The least disk margin is at {worst.text}.")
        notes += dict.fromkeys(each._assumption for each in self.analyses if each._assumption)
        return [Table(title, [header, *rows], notes)]


def _badness(analysis: LoopAnalysis) -> float:
    return -1.0 if analysis.disk_margin is None else analysis.disk_margin


def _label(point: Point) -> str:
    return point.text if isinstance(point.shown, dict) else cell(point.shown)


def _figures(analysis: LoopAnalysis) -> list[Any]:
    """Return the `COLUMNS` of one analysis."""
    margins = [*(analysis.gain_limits or (None, None))]
    margins += [getattr(analysis, name) for name in COLUMNS[3:]]
    return [analysis.stable, *(math.nan if value is None else value for value in margins)]
