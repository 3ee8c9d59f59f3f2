"""Plots of a loop: gain, phase, Nyquist curve, gang of four, poles and recovery."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import control as ct
import numpy as np
from control import ControlPlot
from matplotlib import colormaps
from matplotlib.axes import Axes

from ..numerics.dense import Array
from .canvas import GUIDE, REFERENCE, Options, draw, literal

#: The panels of each kind of plot of the open loop.
LOOP_PANELS = {"loop": ("gain", "nyquist"), "bode": ("gain", "phase"), "nyquist": ("nyquist",)}
#: The gang of four: each one's attribute of `LoopAnalysis`, and the title of its panel.
GANG_TITLES = {
    "sensitivity": "Sensitivity S",
    "load_sensitivity": "Load to output, P S",
    "noise_sensitivity": "Noise to input, C S",
    "complementary_sensitivity": "Complementary sensitivity T",
}
#: The axis of the loop gain stops here, so that the roll-off does not flatten the crossover.
LEAST_GAIN_SHOWN = 1e-5
#: The Nyquist panel shows the plane about this point near -1, to these distances.
NYQUIST_CENTRE = -0.8
NYQUIST_HALF_WIDTH = 2.5
NYQUIST_HALF_HEIGHT = 2.0
#: Arrows on the Nyquist curves of more loops than this would hide the curves.
MAX_CASES_WITH_ARROWS = 2
#: Round-off may put a mark at the Nyquist frequency past the end of the grid, by this fraction.
GRID_END_TOLERANCE = 1e-9
#: A pole plot that is zoomed in reaches this many times as far from z = 1 as any pole.
ZOOM_MARGIN = 1.2
#: Of a family of more loops than this, only the first and the last have a label.
MOST_LABELLED = 8
POLE_STYLES: dict[str, dict[str, Any]] = {
    "controller": {"marker": "x", "markersize": 9, "markeredgewidth": 1.8},
    "observer": {"marker": "s", "markersize": 9, "fillstyle": "none"},
    "closed loop": {"marker": ".", "markersize": 5, "color": "k"},
}


class Mark(NamedTuple):
    """Where a margin is taken, and the open loop's value there."""

    frequency: float
    value: complex
    text: str
    symbol: str


class Units(NamedTuple):
    """The units of a plot's axes."""

    dB: bool
    Hz: bool
    deg: bool
    per_sample: bool  #: whether time is counted in samples

    @classmethod
    def of(cls, dB: Any, Hz: Any, deg: Any, per_sample: bool) -> "Units":
        """Check the keywords. None is python-control's default."""
        choices = []
        for name, value in {"dB": dB, "Hz": Hz, "deg": deg}.items():
            if value not in (None, True, False):
                raise TypeError(f"{name} must be True or False, not {value!r}.")
            choices.append(bool(ct.config.defaults[f"freqplot.{name}"] if value is None else value))
        return cls(choices[0], choices[1], choices[2], per_sample)

    @property
    def frequency(self) -> str:
        """The unit of frequency."""
        if self.per_sample:
            return "cycles/sample" if self.Hz else "rad/sample"
        return "Hz" if self.Hz else "rad/s"

    @property
    def angle(self) -> str:
        """The unit of phase."""
        return "deg" if self.deg else "rad"

    @property
    def per_degree(self) -> float:
        """A degree, in the unit of phase."""
        return 1.0 if self.deg else math.pi / 180

    def of_frequency(self, omega: Any) -> Any:
        """Convert from radians."""
        return omega / math.tau if self.Hz else omega

    def of_gain(self, gain: Any) -> Any:
        """Convert from a factor."""
        with np.errstate(divide="ignore"):
            return 20 * np.log10(gain) if self.dB else gain


class Curve(NamedTuple):
    """One loop's frequency responses. Each quantity has a row for each frequency, in rad/s."""

    frequencies: Array
    quantities: dict[str, Array]
    is_reference: bool  #: whether the others are judged against it
    label: str | None = None  #: by default, the name of its case
    style: dict[str, Any] | None = None


class Curves(NamedTuple):
    """The loops of a plot, by name."""

    cases: dict[str, Curve]
    units: Units
    marks: Sequence[Mark] = ()  #: those of the first case
    alarm: str = ""
    note: str = ""


def family_colours(count: int) -> list[Any]:
    """Return colours that show the order of some loops."""
    return ["C0"] if count == 1 else list(colormaps["viridis"](np.linspace(0.1, 0.85, count)))


def loop_plot(curves: Curves, kind: str, ax: Any, options: Options) -> ControlPlot:
    """Draw the panels of one kind of plot of the open loop."""
    by_name = {"gain": gain_panel, "phase": _phase_panel, "nyquist": nyquist_panel}
    panels = [partial(by_name[name], curves) for name in LOOP_PANELS[kind]]
    texts: dict[str, Any] = {"alarm": curves.alarm, "note": curves.note}
    if kind == "bode":
        return draw(panels, 1, ax, options, size=(6.4, 2.6), share_x=True, **texts)
    return draw(panels, len(panels), ax, options, size=(5.0, 4.0), **texts)


def gang_of_four_plot(curves: Curves, ax: Any, options: Options) -> ControlPlot:
    """Draw the magnitudes of the four closed-loop transfer functions."""

    def panel(member: str, axes: Axes) -> None:
        _magnitudes(axes, curves, member)
        axes.set(title=GANG_TITLES[member])

    panels = [partial(panel, member) for member in GANG_TITLES]
    return draw(panels, 2, ax, options, alarm=curves.alarm, note=curves.note)


def recovery_plot(
    curves: Curves, q: Array, margins: Array, targets: Array, ax: Any, options: Options
) -> ControlPlot:
    """Draw the loops of a sweep over ``q``, and their margins beside those of state feedback.

    ``margins`` has a row for each ``q``. It and ``targets`` hold the phase and the disk margin.
    """
    order = np.argsort(q)
    margins = margins * [curves.units.per_degree, 1]
    targets = targets * [curves.units.per_degree, 1]

    def margin_panel(column: int, label: str, axes: Axes) -> None:
        if q.min() > 0:
            axes.set_xscale("log")
        elif q.max() > 0:
            axes.set_xscale("symlog", linthresh=q[q > 0].min(), linscale=0.5)
        axes.plot(q[order], margins[order, column], "o-", color="C1", label="with observer")
        axes.plot(q[order], np.full(len(q), targets[column]), label="state feedback", **REFERENCE)
        axes.set(xlabel="Fictitious noise q", ylabel=label, ylim=(0, 1.05 * axes.get_ylim()[1]))

    panels = [
        partial(gain_panel, curves),
        partial(nyquist_panel, curves),
        partial(margin_panel, 0, f"Phase margin [{curves.units.angle}]"),
        partial(margin_panel, 1, "Disk margin"),
    ]
    return draw(panels, 2, ax, options)


def pole_plot(
    groups: dict[str, Array], discrete: bool, alarm: str, ax: Any, options: Options
) -> ControlPlot:
    """Mark the poles of a closed loop, and any of its state feedback and its observer."""

    def panel(axes: Axes) -> None:
        for label in filter(groups.__contains__, POLE_STYLES):
            poles = groups[label]
            axes.plot(poles.real, poles.imag, linestyle="none", label=label, **POLE_STYLES[label])
        if discrete:
            _draw_unit_circle(axes)
            reach = ZOOM_MARGIN * abs(np.concatenate(list(groups.values())) - 1).max()
            if 0 < reach < 1:  # after fast sampling, every pole is near z = 1
                axes.set(xlim=(1 - reach, 1 + reach), ylim=(-reach, reach))
        else:
            axes.axvline(0, **GUIDE)
        unit = "" if discrete else " [rad/s]"
        axes.set(xlabel=f"Real part{unit}", ylabel=f"Imaginary part{unit}", title="Poles")
        if alarm:
            axes.set_title(f"Poles: {alarm}", color="C3", weight="bold")

    return draw([panel], 1, ax, options, size=(5.6, 4.4))


def gain_panel(curves: Curves, axes: Axes) -> None:
    """Draw the loop gains."""
    units = curves.units
    _magnitudes(axes, curves, "gain")
    axes.axhline(units.of_gain(1.0), **GUIDE)
    for mark in _marks_in_range(curves):
        gain = units.of_gain(abs(mark.value))
        _draw_mark(axes, units.of_frequency(mark.frequency), gain, mark, units)
    is_multivariable = _is_multivariable(curves, "gain")
    axes.set(title="Loop gain: extreme singular values" if is_multivariable else "Loop gain")
    gains = [curve.quantities["gain"] for curve in curves.cases.values()]
    if min(values.min() for values in gains) < LEAST_GAIN_SHOWN:
        highest = max(1.0, *(values.max() for values in gains))
        axes.set_ylim(units.of_gain(LEAST_GAIN_SHOWN), units.of_gain(3 * highest))


def _phase_panel(curves: Curves, axes: Axes) -> None:
    units = curves.units

    def phase(loci: Array) -> Array:
        return units.per_degree * _phase(loci)

    _against_frequency(axes, curves, "loci", phase, f"Phase [{units.angle}]")
    axes.axhline(-180 * units.per_degree, **GUIDE)
    first = next(iter(curves.cases.values()))
    loci = first.quantities["loci"]
    for mark in _marks_in_range(curves):
        row = abs(first.frequencies - mark.frequency).argmin()
        column = abs(loci[row] - mark.value).argmin()
        _draw_mark(axes, units.of_frequency(mark.frequency), phase(loci)[row, column], mark, units)


def _phase(loci: Array) -> Array:
    """Return the unwrapped phase of each characteristic locus, in degrees."""
    phase = np.degrees(np.unwrap(np.angle(loci), axis=0))
    # Choose the turn on which the last crossover, or else the peak, lies near -180 degrees.
    last_crossover = len(loci) - 1 - abs(loci[::-1]).clip(max=1).argmax(axis=0)
    at_crossover = phase[last_crossover, np.arange(phase.shape[1])]
    return phase - 360 * np.round((at_crossover + 180) / 360)


def nyquist_panel(curves: Curves, axes: Axes) -> None:
    """Draw the Nyquist curves near -1."""
    is_few = len(curves.cases) <= MAX_CASES_WITH_ARROWS
    for label, curve, style in _styled(curves):
        loci = curve.quantities["loci"]
        lines = axes.plot(loci.real, loci.imag, **style)
        lines[0].set_label(label)
        if len(curves.cases) <= MOST_LABELLED:
            axes.plot(loci.real, -loci.imag, alpha=0.25, **style)  # the negative frequencies
        for locus in loci.T if is_few else ():
            _draw_arrow(axes, locus, style["color"])
    for mark in curves.marks:
        _draw_mark(axes, mark.value.real, mark.value.imag, mark, curves.units)
    axes.plot(-1, 0, "r+", markersize=10)
    _draw_unit_circle(axes)
    is_multivariable = _is_multivariable(curves, "loci")
    subject = "Nyquist curves of the eigenvalues" if is_multivariable else "Nyquist curve"
    axes.set(
        xlim=(NYQUIST_CENTRE - NYQUIST_HALF_WIDTH, NYQUIST_CENTRE + NYQUIST_HALF_WIDTH),
        ylim=(-NYQUIST_HALF_HEIGHT, NYQUIST_HALF_HEIGHT),
        xlabel="Real part",
        ylabel="Imaginary part",
        title=f"{subject}, near -1",
    )


def _is_multivariable(curves: Curves, quantity: str) -> bool:
    return any(curve.quantities[quantity].shape[1] > 1 for curve in curves.cases.values())


def _marks_in_range(curves: Curves) -> list[Mark]:
    frequencies = next(iter(curves.cases.values())).frequencies
    high = frequencies[-1] * (1 + GRID_END_TOLERANCE)
    return [mark for mark in curves.marks if frequencies[0] <= mark.frequency <= high]


def _draw_mark(axes: Axes, x: float, y: float, mark: Mark, units: Units) -> None:
    label = f"{mark.text} at {units.of_frequency(mark.frequency):.3g} {units.frequency}"
    axes.scatter(x, y, 30, "C1", marker=mark.symbol, edgecolors="k", zorder=3, label=label)


def _draw_arrow(axes: Axes, locus: Array, colour: Any) -> None:
    """Draw an arrow towards higher frequency, a third of the way along the part that is in view."""
    in_view = abs(locus - NYQUIST_CENTRE) < NYQUIST_HALF_HEIGHT
    steps = np.where(in_view[1:] & in_view[:-1], abs(np.diff(locus)), 0)
    arc_length = np.cumsum(steps)
    if arc_length[-1] > 0:
        start = int(np.searchsorted(arc_length, arc_length[-1] / 3))
        tail = locus[start]
        head = locus[start + 1]
        arrow = {
            "arrowstyle": "-|>",
            "color": colour,
            "shrinkA": 0,
            "shrinkB": 0,
            "mutation_scale": 16,
        }
        axes.annotate("", (head.real, head.imag), (tail.real, tail.imag), arrowprops=arrow)


def _magnitudes(axes: Axes, curves: Curves, quantity: str) -> None:
    units = curves.units
    _against_frequency(axes, curves, quantity, units.of_gain, "Magnitude" + " [dB]" * units.dB)
    axes.set_yscale("linear" if units.dB else "log")


def _against_frequency(
    axes: Axes, curves: Curves, quantity: str, convert: Callable[[Array], Array], label: str
) -> None:
    for name, curve, style in _styled(curves):
        frequencies = curves.units.of_frequency(curve.frequencies)
        lines = axes.semilogx(frequencies, convert(curve.quantities[quantity]), **style)
        lines[0].set_label(name)
    axes.set(xlabel=f"Frequency [{curves.units.frequency}]", ylabel=label)


def _styled(curves: Curves) -> Iterator[tuple[str, Curve, dict[str, Any]]]:
    """Yield each loop with its label and its style; a reference is dashed."""
    colours = iter(family_colours(sum(not curve.is_reference for curve in curves.cases.values())))
    for name, curve in curves.cases.items():
        usual = REFERENCE if curve.is_reference else {"color": next(colours)}
        yield literal(name if curve.label is None else curve.label), curve, curve.style or usual


def _draw_unit_circle(axes: Axes) -> None:
    angles = np.linspace(0, 2 * np.pi, 200)
    axes.plot(np.cos(angles), np.sin(angles), **GUIDE)
    axes.set_aspect("equal")
