"""A loop with a delay at the plant's input: its exact response and stability, and Pade's model.

Let ``H`` be the closed loop without the delay, from a load ``c`` and noise ``v`` to the control
``u`` and the output ``y``. The delay ``d = exp(-s tau)``, or ``z^-tau``, is one more load::

    c = (d - 1) u + d c_outside

So the poles with the delay are the zeros of ``det(s I - A) det(I + (d - 1) T)``, where ``A`` and
``T = -H[u, c]`` are those of ``H``. The argument principle counts the unstable ones.

A controller with a predictor has delays of its own. They are more inputs of ``H``, the last, which
take ``E u``. As ``H`` has their steady gains, ``E`` is zero at zero frequency, like ``d - 1``.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import signal

from ..dense import Array
from ..interconnection import Matrices, series, static
from .loci import eigenvalues_of
from .peaks import gains
from .response import Complementary, Response

#: Between two points of the grid the delay turns by at most this many radians.
LARGEST_TURN = 0.4
#: The grid has at most this many points.
MOST_POINTS = 1_000_000
#: An interval is halved where a locus of the return difference moves by this fraction of itself,
#: until it is so short, relative to its frequency. If the phase still jumps, a pole is on the axis.
COARSE = 0.5
SHORTEST = 1e-10
JUMP = math.pi / 2
#: A phase crossover is taken to come within so many radians of delay after the last gain crossover.
PHASE_CROSSOVER_WITHIN = 4 * math.pi
#: The grid ends where the loop gain stays below this share of what it is there, or of one half.
NEGLIGIBLE_SHARE = 0.5
#: A response counts as its limit at high frequency within this factor.
AT_THE_LIMIT = 1.001
#: Pade's model has the least order, up to this, whose phase is right to so many radians.
LARGEST_ORDER = 40
PHASE_ERROR = 1e-4


class OwnDelays(NamedTuple):
    """Those of a discrete controller."""

    along: Callable[[Array], Array]  #: the stack of ``E`` at some frequencies
    longest: int


def with_delay(H: Array, delay_factors: Array, m: int, E: Array | None = None) -> Array:
    """Return a stack of ``H`` with ``m`` actuators, for the value ``d`` of the delay at each."""
    d = delay_factors[:, None, None]
    size = H.shape[1]
    from_u = _from_u(H, d - 1, m, E)
    from_outside = np.concatenate([d * H[:, :, :m], H[:, :, m:size]], axis=2)
    closing = np.eye(m) - from_u[:, :m]
    u = from_outside[:, :m] / closing if m == 1 else np.linalg.solve(closing, from_outside[:, :m])
    return np.concatenate([u, from_outside[:, m:] + from_u[:, m:] @ u], axis=1)


def _from_u(H: Array, d_minus_1: Array, m: int, E: Array | None) -> Array:
    """Return what ``u`` adds to the outputs of ``H`` by way of the delays."""
    from_u = d_minus_1 * H[:, :, :m]
    return from_u if E is None else from_u + H[:, :, H.shape[1] :] @ E


class Delayed(Complementary):
    """``T = -H[signals, signals]`` with the delay, where ``undelayed`` is ``H`` without it."""

    def __init__(
        self, undelayed: Response, m: int, delay: float, signals: list[int], own: OwnDelays | None
    ) -> None:
        self.discrete = undelayed.discrete
        self._undelayed = undelayed
        self._m = m
        self._delay = delay
        self._own = own
        self._signals = signals
        self._grid = np.zeros(0)
        T = -undelayed.feedthrough[:m, :m]
        #: A continuous loop whose gain does not fall below 1 is unstable with any delay.
        self._last_gain = 0.0 if self.discrete else float(_loop_gains(T[None])[0])
        # No delay moves a pole at zero frequency.
        self.stable = self._last_gain < 1 and not undelayed.has_integrator
        self.stable = self.stable and self._count_unstable_poles() == 0

    def along(self, frequencies: Array) -> Array:
        """Return the stack of matrices at some frequencies."""
        return self._delayed(self._undelayed.along(frequencies), frequencies)

    def at(self, frequency: float) -> Array:
        """Return the matrix at one frequency."""
        return self._delayed(self._undelayed.at(frequency)[None], np.array([frequency]))[0]

    def grid(self) -> Array:
        """Return the frequencies up to where the loop gain no longer matters."""
        return self._grid

    def ends(self) -> list[tuple[float, Array]]:
        """Do as `Complementary.ends`. At infinity the delay goes on turning through 1 and -1."""
        if self.discrete:
            return [(frequency, self.at(frequency).real) for frequency in (0.0, math.pi)]
        H = np.array([self._undelayed.feedthrough] * 2)
        limits = self._part(with_delay(H, np.array([1.0, -1.0]), self._m))
        return [(0.0, self.at(0.0).real), *((math.inf, T) for T in limits)]

    def _delayed(self, H: Array, frequencies: Array) -> Array:
        E = self._own.along(frequencies) if self._own else None
        return self._part(with_delay(H, np.exp(-1j * self._delay * frequencies), self._m, E))

    def _part(self, H: Array) -> Array:
        return -H[:, self._signals][:, :, self._signals]

    def _count_unstable_poles(self) -> int:
        """Return their number, or -1 if one is on the boundary; and find the grid."""
        grid = self._first_grid()
        loci = self._return_difference(grid)
        while len(grid) < MOST_POINTS:
            moves = abs(loci[:-1, :, None] - loci[1:, None]).min(axis=2)
            is_coarse = (moves > COARSE * abs(loci[:-1])).any(axis=1)
            is_coarse &= np.diff(grid) > SHORTEST * grid[1:]
            if not is_coarse.any():
                break
            after = np.flatnonzero(is_coarse) + 1
            middles = (grid[after - 1] + grid[after]) / 2
            grid = np.insert(grid, after, middles)
            loci = np.insert(loci, after, self._return_difference(middles), axis=0)
        self._grid = grid

        # The two factors' phases are unwrapped together, since a jump of one cancels the other's.
        pole_phase = self._undelayed.pole_phase(grid)
        phase = np.unwrap(np.angle(loci).sum(axis=1) + pole_phase)
        if not (abs(np.diff(phase)) < JUMP).all():
            return -1
        turned = phase[-1] - pole_phase[-1]
        if not (self.discrete and grid[-1] == math.pi):
            # From here on each eigenvalue of L is inside the unit circle, so nothing more winds.
            t = eigenvalues_of(-self._undelayed.at(grid[-1])[: self._m, : self._m])
            L = t / (1 - t)
            turned -= np.angle((1 + np.exp(-1j * self._delay * grid[-1]) * L) / (1 + L)).sum()
        return int(self._undelayed.is_unstable.sum()) - round(turned / math.pi)

    def _return_difference(self, frequencies: Array) -> Array:
        """Return the eigenvalues of ``I + (d - 1) T``."""
        H = self._undelayed.along(frequencies)
        d_minus_1 = np.expm1(-1j * self._delay * frequencies)[:, None, None]
        E = self._own.along(frequencies) if self._own else None
        return 1 - eigenvalues_of(_from_u(H, d_minus_1, self._m, E)[:, : self._m])

    def _first_grid(self) -> Array:
        """Return the grid without the delay, and points for its turns, as far as those matter."""
        grid = self._undelayed.grid()
        if self._own:
            turns = math.pi * self._m * max(self._delay, self._own.longest)
            return np.union1d(grid, np.linspace(0, math.pi, math.ceil(turns / LARGEST_TURN) + 1))
        if not self.discrete:  # the delay may be far quicker than any pole
            grid = np.union1d(
                grid, np.geomspace(grid[1], 10 * PHASE_CROSSOVER_WITHIN / self._delay)
            )
        H = self._undelayed.along(grid)
        loop_gains = _loop_gains(-H[:, : self._m, : self._m])
        crossover = grid[np.flatnonzero(loop_gains >= 1).max(initial=0)]
        phase_crossover = crossover + PHASE_CROSSOVER_WITHIN / self._delay
        there = np.interp(phase_crossover * np.array([0.5, 0.75, 1]), grid, loop_gains).max()
        level = max(NEGLIGIBLE_SHARE * min(there, 0.5), AT_THE_LIMIT * self._last_gain)
        # With several loops, T can be large where the eigenvalues of L are not.
        sizes = gains(self._part(H))
        is_large = (loop_gains > level) | (sizes > max(0.1, AT_THE_LIMIT * sizes[-1]))
        last = min(np.flatnonzero(is_large).max(initial=0) + 1, len(grid) - 1)
        end = max(grid[last], min(phase_crossover, grid[-1]))

        count = math.ceil(end * self._delay / LARGEST_TURN)
        if count > MOST_POINTS:
            raise ValueError(
                f"The delay turns the phase {end * self._delay / math.tau:.3g} times within the "
                "loop's bandwidth, which is too often to follow. Check that it is in seconds."
            )
        return np.union1d(grid[grid < end], np.linspace(0, end, count + 2))


def pade(delay: float, frequency: float, feedthrough: float) -> Matrices:
    """Return the simplest model of a delay whose phase is right up to a frequency.

    A true delay turns a loop's ``feedthrough`` through -1 for ever. So the model ends there.
    """
    s = 1j * frequency * delay
    # Its gain at infinity is (-1)^order.
    for order in range(1 + (feedthrough < 0), LARGEST_ORDER + 1, 2 if feedthrough else 1):
        # The denominator is a Bessel polynomial, whose roots SciPy has to full precision.
        poles = 2 * signal.besselap(order, "delay")[1]
        lag = 2 * (np.angle(s - poles) - np.angle(-poles)).sum()
        if abs(lag - s.imag) <= PHASE_ERROR:
            break
    # Each real pole, and each pair, is a balanced all-pass section.
    model = static(np.ones((1, 1)))
    for pole in (poles[poles.imag >= 0] / delay).tolist():
        a = -pole.real
        if pole.imag == 0:
            A = np.array([[-a]])
            B = np.array([[math.sqrt(2 * a)]])
            section = (A, B, B.T, -np.ones((1, 1)))
        else:
            A = np.array([[-2 * a, abs(pole)], [-abs(pole), 0.0]])
            B = np.array([[2 * math.sqrt(a)], [0.0]])
            section = (A, B, -B.T, np.ones((1, 1)))
        model = series(model, section)
    return model


def shift_register(samples: int) -> Matrices:
    """Return a delay of some whole samples."""
    C = np.eye(1, samples, samples - 1)
    return np.eye(samples, k=-1), np.eye(samples, 1), C, np.zeros((1, 1))


def _loop_gains(T: Array) -> Array:
    """Return the largest eigenvalue of each ``L = T (I - T)^-1``, in size."""
    t = eigenvalues_of(T)
    with np.errstate(divide="ignore"):
        return (abs(t) / abs(1 - t)).max(axis=1)
