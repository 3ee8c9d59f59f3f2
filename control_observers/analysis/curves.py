"""The frequency responses that the plots of a loop show."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..arguments.values import as_array
from ..display.loop_plots import Curve, Curves, Units
from ..model.systems import seconds_per_step
from ..numerics.dense import Array
from ..numerics.frequency.loci import eigenvalues_of, tracked
from ..numerics.frequency.measured import MeasuredPlant
from ..numerics.frequency.peaks import gains
from .linear_loop import LinearLoop

#: The grid has this many points, and reaches this factor beyond the slowest and fastest pole.
GRID_POINTS = 1200
GRID_MARGIN = 30
#: The range where no pole gives one, and the highest start of a discrete grid, two decades below
#: the Nyquist frequency.
DEFAULT_RANGE = (0.01, 100.0)
HIGHEST_DISCRETE_START = 0.03
#: A pole slower than this fraction of the fastest is an integrator, and does not set the range.
INTEGRATOR_RATIO = 1e-9
#: A discrete pole this near the origin is a delay, and has no frequency.
DEADBEAT_RADIUS = 1e-6
#: A pole resonates if its imaginary part is this many times its real part. It gets extra points at
#: these multiples of its half width, which for an undamped one is taken from the damping below.
RESONANCE_RATIO = 5
RESONANCE_OFFSETS = np.sinh(np.linspace(-3.5, 3.5, 40))
LEAST_DAMPING = 1e-5
#: By default a delay is followed through this many radians, or this many times past the margins.
#: The points are so many radians of it apart, up to a number of them.
DELAY_SHOWN = 4 * math.pi
PAST_THE_MARGINS = 3
DELAY_STEP = 0.1
MOST_DELAY_POINTS = 20_000
#: A singular value below this fraction of the largest, at every frequency, is round-off.
RANK_TOLERANCE = 1e-10


class Case(NamedTuple):
    """One loop of a plot."""

    loop: LinearLoop
    signals: list[int]  #: where it is broken
    margin_frequencies: list[float]
    own_sensors: int | None  #: how many sensors its load sensitivity shows, if not all
    is_reference: bool


def loop_curves(cases: Mapping[str, Case], omega: Any, units: Units) -> Curves:
    """Return the singular values and eigenvalues of each open loop."""

    def quantities(case: Case, frequencies: Array) -> dict[str, Array]:
        L = case.loop.open_along(case.signals, frequencies)
        return {"gain": _extreme_gains(L), "loci": tracked(eigenvalues_of(L))}

    return _curves(cases, omega, units, quantities)


def gang_curves(cases: Mapping[str, Case], omega: Any, units: Units) -> Curves:
    """Return the largest singular value of each loop's four closed-loop maps."""

    def quantities(case: Case, frequencies: Array) -> dict[str, Array]:
        loop = case.loop
        H = loop.closed_along(frequencies)
        T = -H[:, case.signals][:, :, case.signals]
        maps = {
            "sensitivity": np.eye(len(case.signals)) - T,
            "load_sensitivity": H[:, loop.outputs[: case.own_sensors]][:, :, loop.inputs],
            "noise_sensitivity": H[:, loop.inputs][:, :, loop.outputs],
            "complementary_sensitivity": T,
        }
        return {member: gains(values)[:, None] for member, values in maps.items()}

    return _curves(cases, omega, units, quantities)


def _curves(
    cases: Mapping[str, Case],
    omega: Any,
    units: Units,
    quantities: Callable[[Case, Array], dict[str, Array]],
) -> Curves:
    given = None if omega is None else _as_frequencies(omega)
    low, high = _default_range(list(cases.values())) if given is None else given[[0, -1]]
    curves = {}
    for name, case in cases.items():
        step = seconds_per_step(case.loop.dt)
        if given is None or len(given) == 2:
            frequencies = _grid(case.loop, low * step, high * step)
        else:
            frequencies = given * step
        first, last = _known_band(case.loop)
        frequencies = frequencies[(frequencies >= first) & (frequencies <= last)]
        if len(frequencies) == 0:
            raise ValueError(
                f"omega lies outside {first / step:.4g} to {last / step:.4g} rad/s, where the loop "
                "is known."
            )
        curves[name] = Curve(frequencies / step, quantities(case, frequencies), case.is_reference)
    return Curves(curves, units)


def _as_frequencies(omega: Any) -> Array:
    frequencies = np.unique(as_array(omega, "omega"))
    if len(frequencies) < 2 or frequencies[0] <= 0:
        raise ValueError("omega must be two or more positive frequencies, in rad/s.")
    return frequencies


def _known_band(loop: LinearLoop) -> tuple[float, float]:
    if isinstance(loop.plant, MeasuredPlant):
        return loop.plant.band[0], loop.plant.band[-1]
    return 0.0, math.pi * (1 + INTEGRATOR_RATIO) if loop.dt else math.inf


def _default_range(cases: list[Case]) -> tuple[float, float]:
    """Span any data, or else the closed-loop poles, in rad/s."""
    measured = [case for case in cases if isinstance(case.loop.plant, MeasuredPlant)]
    ranges = []
    for case in measured or cases:
        loop = case.loop
        closed = abs(_rates(loop.poles()[1], loop))
        speeds = closed[closed > INTEGRATOR_RATIO * closed.max(initial=0)]
        low, high = _known_band(loop) if measured else DEFAULT_RANGE
        if len(speeds):
            low = speeds.min() / GRID_MARGIN
            high = speeds.max() * GRID_MARGIN
        if loop.delay:
            margins = [each for each in case.margin_frequencies if math.isfinite(each)]
            past_margins = PAST_THE_MARGINS * max(margins, default=low * GRID_MARGIN)
            high = min(max(high, past_margins), max(DELAY_SHOWN / loop.delay, past_margins))
        if loop.dt and not measured:
            low = min(low, HIGHEST_DISCRETE_START)
            high = min(high, math.pi)
        ranges.append(np.array([low, high]) / seconds_per_step(loop.dt))
    return np.min(ranges), np.max(ranges)


def _grid(loop: LinearLoop, low: float, high: float) -> Array:
    """Return a logarithmic grid, with points at every resonance, open loop or closed."""
    resonant = _rates(np.concatenate(loop.poles()), loop)
    resonant = resonant[resonant.imag > RESONANCE_RATIO * abs(resonant.real)]
    widths = np.maximum(abs(resonant.real), LEAST_DAMPING * resonant.imag)
    extra = [(resonant.imag[:, None] + widths[:, None] * RESONANCE_OFFSETS).ravel()]
    delay = loop.delay
    if isinstance(loop.plant, MeasuredPlant):
        extra.append(loop.plant.band)
        delay = loop.plant.delay
    extra.append(np.linspace(0, high, min(int(high * delay / DELAY_STEP), MOST_DELAY_POINTS)))
    inner = np.concatenate(extra)
    return np.union1d(np.geomspace(low, high, GRID_POINTS), inner[(inner > low) & (inner < high)])


def _rates(poles: Array, loop: LinearLoop) -> Array:
    poles = poles.astype(complex)
    return np.log(poles[abs(poles) > DEADBEAT_RADIUS]) if loop.dt else poles


def _extreme_gains(values: Array) -> Array:
    """Return the largest singular value and, if there is one above round-off, the least."""
    if values.shape[1] == 1:
        return abs(values[:, 0])
    singular = np.linalg.svd(values, compute_uv=False)
    rank = np.count_nonzero((singular > RANK_TOLERANCE * singular[:, :1]).any(axis=0))
    return singular[:, sorted({0, max(rank - 1, 0)})]
