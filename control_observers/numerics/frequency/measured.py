"""A loop round a measured frequency response, and its stability by the Nyquist criterion.

With ``P`` unstable poles in the open loop, the closed loop has ``P + phi / pi``. Here ``phi`` is
the phase of ``det(I + L)`` at zero frequency, followed down from high frequency, where it is zero.
Below the data the phase is taken to go as that of a model does, but for any more integrators.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..dense import TINY, Array
from ..interconnection import Matrices, connected, series
from .loci import eigenvalues_of
from .response import Complementary, Response

#: A hold's response is summed over this many images of a frequency on each side, at most.
MOST_IMAGES = 50
#: A frequency this near to the end of the data, as a fraction, is still within them.
END_TOLERANCE = 1e-9
#: The data are too coarse where the plant's phase steps by more than this, unless the loop gain is
#: below the next there.
LARGEST_STEP = math.radians(45)
LEAST_GAIN_THAT_MATTERS = 0.02
#: They are too short if the loop gain at their end is above this.
LARGEST_LAST_GAIN = 0.5
#: The slope at the start is fitted over this ratio of frequencies, and to at least three points.
SLOPE_SPAN = 1.5
#: There the phase must be within this of what the slope suggests.
LARGEST_PHASE_MISS = math.radians(50)
#: And unless the slope is flat, the loop gain there must be above this.
LEAST_FIRST_GAIN = 5.0
#: The phase may lead that of a stable plant with the same gain by this much, and by 180 degrees for
#: each unstable pole. It is compared at this many points to a decade.
LARGEST_LEAD = math.radians(130)
POINTS_PER_DECADE = 4
#: An interval is halved, at most so often, where the phase of ``det(I + L)`` steps by this much.
MOST_HALVINGS = 30
COARSE = 0.5


@dataclass(frozen=True)
class MeasuredPlant:
    """Values of a plant at rising frequencies, interpolated in gain and phase against their logs.

    Behind a zero-order hold of the period ``h``, the samples of a continuous plant respond as::

        (1 - exp(-j w h)) / h  times the sum over k of  P(j v) / (j v),   v = w + 2 pi k / h

    Only the images ``v`` that lie within the data can be counted.
    """

    frequencies: Array  #: in rad/s; in radians per sample if ``discrete`` or held
    values: Array
    discrete: bool  #: whether the loop is
    is_held: bool = False
    delay: float = 0.0  #: in the reciprocal unit
    has_dc: bool = False  #: whether the first frequency stands for zero
    #: What is taken to have the plant's unstable poles, in the loop's timebase; None for none.
    model: Matrices | None = None

    @property
    def band(self) -> Array:
        """The frequencies of the data, up to the Nyquist frequency."""
        if not self.discrete:
            return self.frequencies
        below = self.frequencies[self.frequencies < math.pi * (1 - END_TOLERANCE)]
        return below if len(below) == len(self.frequencies) else np.append(below, math.pi)

    def along(self, frequencies: Array) -> Array:
        """Return the stack of responses in the loop's timebase, within the `band`."""
        if not self.is_held:
            return self._delayed(frequencies)
        total = np.zeros((len(frequencies), *self.values.shape[1:]), complex)
        last = self.frequencies[-1] * (1 + END_TOLERANCE)
        count = min(math.ceil(last / math.tau), MOST_IMAGES)
        for k in range(-count, count + 1):
            is_known = abs(frequencies + k * math.tau) <= last
            image = frequencies[is_known] + k * math.tau
            P = self._delayed(abs(image))
            total[is_known] += (P if k >= 0 else P.conj()) / (1j * image[:, None, None])
        return -np.expm1(-1j * frequencies)[:, None, None] * total

    @cached_property
    def logarithms(self) -> Array:
        """The log of the gain, plus ``j`` times the unwrapped phase."""
        return np.log(abs(self.values) + TINY) + 1j * np.unwrap(np.angle(self.values), axis=0)

    def _delayed(self, frequencies: Array) -> Array:
        known = np.log(self.frequencies)
        wanted = np.log(frequencies)
        after = np.searchsorted(known, wanted).clip(1, len(known) - 1)
        share = ((wanted - known[after - 1]) / (known[after] - known[after - 1]))[:, None, None]
        logarithms = (1 - share) * self.logarithms[after - 1] + share * self.logarithms[after]
        return np.exp(logarithms - 1j * self.delay * frequencies[:, None, None])


class Doubts(NamedTuple):
    """Why the data may not bear out the verdict."""

    coarse: Array  #: a row for each interval in which the plant's phase steps too far
    last_gain: float | None  #: the loop gain at their end, if that is too large
    starts_too_high: bool
    lacks_unstable_poles: bool  #: whether the count is negative, so that the assumption is wrong
    leads: bool  #: whether the plant's phase leads by more than the assumption allows


def closed_response(P: Array, C: Array) -> Array:
    """Return the stack of ``H``, from ``[c, v]`` to ``[u, y]``, for ``u = -C (y + v)``."""
    m = P.shape[2]
    # The plant's input is u + c = (I + C P)^-1 (c - C v).
    from_outside = np.concatenate([np.broadcast_to(np.eye(m), (len(P), m, m)), -C], axis=2)
    acting = np.linalg.solve(np.eye(m) + C @ P, from_outside)
    y = P @ acting
    return np.concatenate([-C @ y - np.pad(C, [(0, 0), (0, 0), (m, 0)]), y], axis=1)


class Measured(Complementary):
    """``T = -H[signals, signals]``, within the data."""

    def __init__(self, plant: MeasuredPlant, compensator: Response, signals: list[int]) -> None:
        self.discrete = plant.discrete
        self._plant = plant
        self._compensator = compensator
        self._signals = signals
        band = plant.band
        inner = compensator.grid()
        self._grid = np.union1d(band, inner[(inner > band[0]) & (inner < band[-1])])
        for _ in range(MOST_HALVINGS):
            loci = 1 + self._loop_loci(self._grid)
            steps = np.diff(np.unwrap(np.angle(loci).sum(axis=1)))
            middles = np.sqrt(self._grid[1:] * self._grid[:-1])[abs(steps) > COARSE]
            if len(middles) == 0:
                break
            self._grid = np.union1d(self._grid, middles)

        #: How many unstable poles the plant is taken to have.
        self.assumed_unstable = 0
        count, is_sure = self._count_unstable_poles()
        self.stable = count == 0
        self.doubts = self._doubts(count, is_sure)

    def along(self, frequencies: Array) -> Array:
        """Return the stack of matrices at some frequencies."""
        H = closed_response(self._plant.along(frequencies), self._compensator.along(frequencies))
        return -H[:, self._signals][:, :, self._signals]

    def grid(self) -> Array:
        """Return the frequencies of the data, and more where the compensator needs them."""
        return self._grid

    def ends(self) -> list[tuple[float, Array]]:
        """Do as `Complementary.ends`."""
        ends = [(0.0, self.at(self._grid[0]).real)] if self._plant.has_dc else []
        if self.discrete and self._grid[-1] == math.pi:
            ends.append((math.pi, self.at(math.pi).real))
        return ends

    def _loop_loci(self, frequencies: Array) -> Array:
        return eigenvalues_of(self._compensator.along(frequencies) @ self._plant.along(frequencies))

    def _count_unstable_poles(self) -> tuple[int, bool]:
        """Return those of the closed loop, and whether the data start low enough to tell."""
        grid = self._grid
        loci = 1 + self._loop_loci(grid)
        phase = np.unwrap(np.angle(loci).sum(axis=1)[::-1])[-1]
        near = grid[: max(np.searchsorted(grid, SLOPE_SPAN * grid[0]), 3)]
        log_gain = np.log(abs(loci[: len(near)])).sum(axis=1)
        unstable = int(self._compensator.is_unstable.sum())

        if self._plant.model is not None:
            # For the model, det(I + L) is the closed loop's polynomial over the open loop's.
            L = series(self._plant.model, self._compensator.matrices)
            m = len(L[3])
            closed = Response(*connected(L, -np.eye(m), np.eye(m)), self.discrete)
            model = Response(*self._plant.model, self.discrete)
            open_phase = model.pole_phase(near) + self._compensator.pole_phase(near)
            phase -= (closed.pole_phase(near) - open_phase)[0]
            log_gain += np.log(abs(np.linalg.det(np.eye(m) - closed.along(near))))
            self.assumed_unstable = int(model.is_unstable.sum())

        # What is left goes as a power of s, whose phase is 90 degrees for each unit of slope.
        slope = np.polyfit(np.log(near), log_gain, 1)[0]
        phase -= slope * math.pi / 2
        half_turns = round(phase / math.pi)
        is_sure = abs(phase - half_turns * math.pi) <= LARGEST_PHASE_MISS
        # Near the crossover a steep slope may be a closed-loop pole's, and no integrator's.
        is_sure &= abs(slope) < 0.5 or abs(loci[0] - 1).max() > LEAST_FIRST_GAIN
        return unstable + self.assumed_unstable + half_turns, is_sure

    def _doubts(self, count: int, is_sure: bool) -> Doubts:
        plant = self._plant
        known = plant.frequencies[plant.frequencies <= self._grid[-1]]
        # An entry of the plant matters as far as the compensator passes it on.
        C = abs(self._compensator.along(known)).swapaxes(1, 2)
        effects = C * abs(plant.values[: len(known)])
        matters = np.maximum(effects[1:], effects[:-1]) > LEAST_GAIN_THAT_MATTERS
        steps = abs(np.diff(plant.logarithms[: len(known)].imag, axis=0))
        is_coarse = ((steps > LARGEST_STEP) & matters).any(axis=(1, 2))
        coarse = np.column_stack([known[:-1], known[1:]])[is_coarse]

        first, second, last = abs(self._loop_loci(self._grid[[0, 2, -1]])).max(axis=1)
        is_complete = self.discrete and self._grid[-1] == math.pi
        last_gain = None if is_complete or last <= LARGEST_LAST_GAIN else float(last)
        # A loop gain below 1 that falls as an integrator's does has crossed 1 before the data.
        has_crossed = first < 1 and second / first < (self._grid[0] / self._grid[2]) ** 0.5
        starts_too_high = not plant.has_dc and (has_crossed or not is_sure)
        leads = effects.shape[1:] == (1, 1) and self._leads(effects[:, 0, 0])
        return Doubts(coarse, last_gain, starts_too_high, count < 0, leads)

    def _leads(self, loop_gains: Array) -> bool:
        """Tell whether one plant's phase ends above Bode's, which is 90 degrees times its slope."""
        last = np.flatnonzero(loop_gains > LEAST_GAIN_THAT_MATTERS).max(initial=0)
        logs = np.log(self._plant.frequencies[: last + 1])
        points = np.arange(
            logs[int(self._plant.has_dc and last > 0)], logs[-1], math.log(10) / POINTS_PER_DECADE
        )
        if len(points) < 6:
            return False
        response = np.interp(points, logs, self._plant.logarithms[: last + 1, 0, 0])
        lead = response.imag - np.gradient(response.real, points) * math.pi / 2
        # The least of several, since the slope beside a resonance says nothing of the phase.
        gained = lead[-2:].min() - np.median(lead[:3])
        return bool(gained > LARGEST_LEAD + math.pi * self.assumed_unstable)
