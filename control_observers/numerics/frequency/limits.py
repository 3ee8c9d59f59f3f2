"""The margins of a stable loop, from its complementary sensitivity ``T = L (I + L)^-1``.

Unlike ``L``, ``T`` is smooth and finite at every frequency, whatever integrators or unstable
modes the plant has. A factor ``k`` on the loop puts a pole on the boundary exactly where ``T``
has the eigenvalue ``1 / (1 - k)``: so gain margins lie where an eigenvalue is real, and
crossovers where its real part is one half. A grid only brackets these points; each is then
solved for to rounding, and confirmed on the poles of the loop with that factor, if it has any.
"""

import cmath
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..dense import Array
from .loci import Loci, eigenvalues_of
from .peaks import gains, peak, structured_gain, structured_gains
from .response import Complementary

#: An eigenvalue this near 0 or 1, relative to the largest, stands for no limit at all.
NEGLIGIBLE = 1e-10
#: The grid is cut where a curve moves by more than this fraction of its distance to 0 or 1.
COARSE = 0.7
#: A step is cut until it is this many times shorter, and not once the grid has this many points.
MOST_REFINEMENT = 2**15
MOST_POINTS = 20_000
#: An eigenvalue is real if its imaginary part is below this fraction of it: at an end of the axis,
#: and at a crossing within the distance `NEAR_ONE` of 1.
REAL_AT_END = 1e-7
REAL_NEAR_ONE = 1e-8
NEAR_ONE = 1e-3

#: The loop is confirmed to be stable at this fraction of each margin.
INSIDE = 0.999
#: If it is not, the true margin is found by this many bisections. The frequency response agrees
#: with it if the return difference there is smaller than the next.
BISECTIONS = 30
SINGULAR = 1e-3


class Limit(NamedTuple):
    """A change of the loop that puts a pole on the boundary, at a frequency."""

    size: float  #: a factor on the gain, or a phase in degrees
    frequency: float | None = None  #: None if there is no such limit
    loop_value: complex = 0  #: the eigenvalue of ``L`` that the change brings to -1


class Figures(NamedTuple):
    """Margins, with frequencies and delays in the units of `Response`."""

    lower: Limit
    upper: Limit
    phase: Limit
    delay_margin: float
    disk_margin: float
    peak_sensitivity: float
    confirmed: bool  #: whether the poles of the changed loop agree


class Sweep:
    """``T`` on a grid that resolves its eigenvalues and its diagonal."""

    def __init__(self, response: Complementary) -> None:
        self.response = response
        self.ends = response.ends()
        self.grid = _closing_in(response.grid(), response.discrete)
        self.values = response.along(self.grid)
        self.eigenvalues = eigenvalues_of(self.values)
        self.floor = max(NEGLIGIBLE * abs(self.eigenvalues).max(), response.rounding_level())
        # With one loop a point costs little beside a round, so a step is cut into more pieces.
        pieces = 8 if self.values.shape[1] == 1 else 2
        cuts = np.arange(1, pieces)[:, None] / pieces
        for _ in range(round(math.log(MOST_REFINEMENT, pieces))):
            coarse = self._coarse()
            if not coarse.any() or len(self.grid) > MOST_POINTS:
                break
            starts = self.grid[:-1][coarse]
            self._insert((starts + cuts * (self.grid[1:][coarse] - starts)).ravel())

    def figures(self, loop: int | None = None) -> Figures:
        """Return the margins of one loop with the rest closed; by default, of all at once."""
        part = slice(None) if loop is None else slice(loop, loop + 1)
        values = self.values[:, part, part]

        def at(frequency: float) -> Array:
            return self.response.at(frequency)[part, part]

        loci = Loci(self.grid, self.eigenvalues if loop is None else values[:, 0], at)
        at_ends = np.array([T[part, part] for _, T in self.ends]).reshape(-1, *values.shape[1:])
        ends = list(zip((frequency for frequency, _ in self.ends), eigenvalues_of(at_ends)))
        phase, delay = _phase_and_delay(loci)
        check = _Confirmation(self.response, part, loci)
        lower, upper = (check.gain(limit) for limit in _gain_limits(loci, ends, self.floor))
        phase, delay = check.phase(phase, delay)
        if any(math.isinf(frequency) and (T.real >= 0.5).any() for frequency, T in ends):
            delay = 0.0  # the loop gain never falls below 1, so any delay is too much
        identity = np.eye(values.shape[1])
        half = identity / 2
        stack = np.concatenate([values, at_ends])
        disk = peak(
            self.grid, structured_gains(half - stack), lambda w: structured_gain(half - at(w))
        )
        sensitivity = peak(self.grid, gains(identity - stack), lambda w: gains(identity - at(w)))
        return Figures(lower, upper, phase, delay, 1 / disk, sensitivity, check.agreed)

    def _coarse(self) -> Array:
        curves = self.values.diagonal(axis1=1, axis2=2)
        moves = abs(curves[1:] - curves[:-1])
        if curves.shape[1] > 1:
            left = self.eigenvalues[:-1]
            right = self.eigenvalues[1:]
            moves = np.hstack([abs(left[:, :, None] - right[:, None]).min(axis=2), moves])
            curves = np.hstack([self.eigenvalues, curves])
        room = np.minimum(abs(curves), abs(1 - curves))
        return (moves > COARSE * np.minimum(room[:-1], room[1:]) + 10 * self.floor).any(axis=1)

    def _insert(self, frequencies: Array) -> None:
        values = self.response.along(frequencies)
        grid = np.concatenate([self.grid, frequencies])
        order = grid.argsort(kind="stable")
        self.grid = grid[order]
        self.values = np.concatenate([self.values, values])[order]
        self.eigenvalues = np.concatenate([self.eigenvalues, eigenvalues_of(values)])[order]


class _Confirmation:
    """Tries the closed loop just inside each limit, and finds a nearer one if it is unstable."""

    def __init__(self, response: Complementary, part: slice, loci: Loci) -> None:
        self.response = response
        self.part = part
        self.loci = loci
        self.agreed = True

    def gain(self, limit: Limit) -> Limit:
        if limit.frequency is None:
            return limit
        missed = self._missed(lambda share: 1 + share * (limit.size - 1))
        if missed is None:
            return limit
        share, frequency = missed
        factor = 1 + share * (limit.size - 1)
        return Limit(factor, abs(frequency), -1 / factor)

    def phase(self, limit: Limit, delay: float) -> tuple[Limit, float]:
        lag = math.radians(min(limit.size, 180))
        missed = self._missed(lambda share: cmath.exp(-1j * share * lag))
        if missed is None:
            return limit, delay
        share, frequency = missed
        turn = math.copysign(share * lag, frequency) % math.tau
        limit = Limit(math.degrees(share * lag), abs(frequency), -cmath.exp(1j * turn))
        return limit, min(delay, turn / abs(frequency) if frequency else delay)

    def _missed(self, factor: Callable[[float], complex]) -> tuple[float, float] | None:
        """Return the share of a margin at which the loop turns unstable, and the frequency."""
        stable = 0.0
        unstable = INSIDE
        frequency = self.response.unstable_frequency(factor(unstable), self.part)
        if frequency is None:
            return None
        for _ in range(BISECTIONS):
            share = (stable + unstable) / 2
            at_share = self.response.unstable_frequency(factor(share), self.part)
            if at_share is None:
                stable = share
            else:
                unstable = share
                frequency = at_share
        if abs(1 - (1 - factor(unstable)) * self.loci.at(frequency).values).min() < SINGULAR:
            return unstable, frequency
        self.agreed = False  # the poles are too sensitive to be computed, so neither is sure
        return None


def _closing_in(grid: Array, discrete: bool) -> Array:
    """Add points towards the ends, where ``T`` is real and would mask a crossing close by."""
    fractions = 0.25 ** np.arange(1, 8)
    first = grid[1] * fractions[::-1] if grid[0] == 0 else []
    last = grid[-1] - (grid[-1] - grid[-2]) * fractions if discrete and grid[-1] == math.pi else []
    return np.concatenate([grid[:1], first, grid[1:-1], last, grid[-1:]])


def _gain_limits(loci: Loci, ends: list[tuple[float, Array]], floor: float) -> list[Limit]:
    # Each real eigenvalue of T that is known, with its frequency.
    real: list[tuple[float, float]] = [(0.0, math.nan), (1.0, math.nan)]
    for frequency, values in ends:
        is_real = abs(values.imag) <= REAL_AT_END * abs(values)
        real += [(value, frequency) for value in values[is_real].real.tolist()]

    def wanted(T: Array) -> Array:
        # A crossing can matter only if it may lie outside those already found.
        return (T.real < min(real)[0] / 2 - floor) | (T.real > (1 + max(real)[0]) / 2 + floor)

    for frequency, value in loci.crossings(np.imag, wanted):
        # Under two integrators T leaves 1 along the real axis, and so is real to rounding for a
        # while. But T - 1 is not, and its angle is that of the loop gain.
        if abs(value.imag) <= REAL_NEAR_ONE * abs(value - 1) or abs(value - 1) > NEAR_ONE:
            real.append((float(value.real), float(frequency)))

    def limit(T: float, frequency: float) -> Limit:
        # T = 1 / (1 - k), so k = 1 - 1 / T.
        return Limit(1 - 1 / T, frequency, T / (1 - T))

    lower = limit(*max(real)) if max(real)[0] > 1 + floor else Limit(0.0)
    upper = limit(*min(real)) if min(real)[0] < -floor else Limit(math.inf)
    return [lower, upper]


def _phase_and_delay(loci: Loci) -> tuple[Limit, float]:
    phase = Limit(math.inf)
    delay = math.inf
    for frequency, T in loci.crossings(lambda T: T.real - 0.5, np.isfinite):
        L = T / (1 - T)
        lag = cmath.phase(-L)
        if math.degrees(abs(lag)) < phase.size:
            phase = Limit(math.degrees(abs(lag)), float(frequency), L)
        delay = min(delay, float(lag % math.tau / frequency) if frequency else math.inf)
    return phase, delay
