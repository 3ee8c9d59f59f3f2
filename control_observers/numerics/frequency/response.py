"""The frequency response of a system, by one Schur form (after Laub 1981).

In discrete time a frequency is an angle, in radians per sample.
"""

import math

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from ..dense import EPS, Array, norm
from ..scaling import minus_identity, norm_balance

#: A step of the grid is this fraction of the distance to the nearest pole.
STEP = 0.3
#: A pole on the boundary counts as this far from it, relative to its frequency or the slowest.
LEAST_DISTANCE = 1e-9
#: In continuous time the grid ends this many times past the fastest pole.
REACH = 1e4
#: The round-off in the response is taken as this many rounding errors of its terms, but within this
#: range: the estimate is crude, and must not hide a real gain margin.
ROUNDING_ERRORS = 1e3
ROUND_OFF_RANGE = (1e-14, 1e-9)
#: The states' responses are found for about this many numbers at a time.
CHUNK = 250_000


class Complementary:
    """The complementary sensitivity ``T`` of a loop, as its margins need it."""

    discrete: bool
    stable: bool

    def along(self, frequencies: Array) -> Array:
        """Return the stack of matrices at some frequencies."""
        raise NotImplementedError

    def at(self, frequency: float) -> Array:
        """Return the matrix at one frequency."""
        return self.along(np.array([frequency]))[0]

    def grid(self) -> Array:
        """Return rising frequencies, close enough that no resonance falls between two."""
        raise NotImplementedError

    def ends(self) -> list[tuple[float, Array]]:
        """Return each end of the axis at which the response is known, and its real value there."""
        raise NotImplementedError

    def rounding_level(self) -> float:
        """Return the size below which an eigenvalue of the response may be only rounding."""
        return ROUND_OFF_RANGE[1]

    def unstable_frequency(self, factor: complex, part: slice) -> float | None:
        """Put a factor on some of the loops, and look at the poles, where there are any.

        Return the frequency of the pole that is most clearly unstable, or None if none is.
        """
        return None


class Response(Complementary):
    """Evaluates ``C (s I - A)^-1 B + D`` on the stability boundary, in n^2 steps a point."""

    def __init__(self, A: Array, B: Array, C: Array, D: Array, discrete: bool) -> None:
        self.matrices = (A, B, C, D)
        # After fast sampling the dynamics are all in A - I, and likewise in z - 1.
        A = minus_identity(A, float(discrete))
        scale = norm_balance(A)
        A = A * (scale / scale[:, None])
        T, Z = linalg.schur(A, "complex", check_finite=False) if len(A) else (A + 0j, A)
        self.discrete = discrete
        self.feedthrough = D
        self._modes = T.diagonal().copy()
        self._matrix = np.asfortranarray(-T)
        self._diagonal = self._matrix.ravel("K")[:: len(A) + 1]
        self._B = np.asfortranarray(Z.conj().T @ (B / scale[:, None]))
        self._C = C * scale @ Z
        self._balanced = A, B / scale[:, None], C * scale
        self._rounding = 8 * EPS * (abs(A).sum(axis=0).max(initial=0.0) + discrete)
        #: Whether every pole is inside the stable region by more than rounding.
        self.stable = bool((self._growth(self._modes) < -self._rounding).all())

    @property
    def poles(self) -> Array:
        """The eigenvalues of ``A``."""
        return self._modes + self.discrete

    @property
    def is_unstable(self) -> Array:
        """Mark the poles that are outside the stable region by more than rounding."""
        return self._growth(self._modes) > self._rounding

    @property
    def has_integrator(self) -> bool:
        """Whether a pole is at ``s = 0``, or ``z = 1``, to rounding."""
        return bool((abs(self._modes) <= self._rounding).any())

    def unstable_frequency(self, factor: complex, part: slice) -> float | None:
        """Do as `Complementary.unstable_frequency`."""
        A, B, C = self._balanced
        if not len(A):
            return None
        D = self.feedthrough[part, part]
        C = np.linalg.solve(np.eye(len(D)) + (factor - 1) * D, C[part]) if D.any() else C[part]
        modes = np.linalg.eigvals(A - (factor - 1) * B[:, part] @ C)
        growth = self._growth(modes)
        if growth.max() <= 100 * (self._rounding + EPS * abs(modes).max()):
            return None
        worst = modes[growth.argmax()]
        return float(np.angle(worst + 1) if self.discrete else worst.imag)

    def rounding_level(self) -> float:
        """Do as `Complementary.rounding_level`."""
        distance = abs(self._growth(self._modes)).max(initial=0.0)
        terms = norm(self._B) * norm(self._C) / distance if distance else 0.0
        return min(max(ROUNDING_ERRORS * EPS * terms, ROUND_OFF_RANGE[0]), ROUND_OFF_RANGE[1])

    def at(self, frequency: float) -> Array:
        """Return the matrix at one frequency."""
        if not len(self._modes):
            return self.feedthrough + 0j
        np.subtract(self._point(frequency), self._modes, out=self._diagonal)
        return self._C.dot(lapack.ztrtrs(self._matrix, self._B)[0]) + self.feedthrough

    def along(self, frequencies: Array) -> Array:
        """Return the stack of matrices at some frequencies."""
        n, m = self._B.shape
        count = len(frequencies)
        if count > 1 and n * m * count > CHUNK:
            return np.concatenate([self.along(half) for half in np.array_split(frequencies, 2)])
        # Back substitution in (s I - T) X = B, for all the frequencies at once.
        reciprocals = 1 / (self._points(frequencies) - self._modes[:, None])
        X = np.empty((n, m, count), complex)
        rows = X.reshape(n, m * count)
        for i in reversed(range(n)):
            coupling = (self._matrix[i, i + 1 :] @ rows[i + 1 :]).reshape(m, count)
            X[i] = (self._B[i, :, None] - coupling) * reciprocals[i]
        return (self._C @ rows).reshape(len(self._C), m, count).transpose(
            2, 0, 1
        ) + self.feedthrough

    def grid(self) -> Array:
        """Return frequencies from zero up, close enough that no resonance falls between two."""
        modes = self._modes[abs(self._modes) > self._rounding]
        modes = (modes.real + 1j * abs(modes.imag)).tolist() or [-1.0]
        slowest = min(map(abs, modes))
        end = math.pi if self.discrete else REACH * max(map(abs, modes))
        frequencies = [0.0]
        while (last := frequencies[-1]) < end:
            point = self._point(last)
            distance = min([abs(point - mode) for mode in modes])
            frequencies.append(last + STEP * max(distance, LEAST_DISTANCE * (last + slowest)))
        # The last step is shared with the one before, so that it is never a sliver.
        return np.array([*frequencies[:-2], (frequencies[-3] + end) / 2, end])

    def ends(self) -> list[tuple[float, Array]]:
        """Do as `Complementary.ends`."""
        last = (math.pi, self.at(math.pi).real) if self.discrete else (math.inf, self.feedthrough)
        return [(0.0, self.at(0.0).real), last]

    def pole_phase(self, frequencies: Array) -> Array:
        """Return how far ``det(s I - A)`` has turned, from just above ``s = 0`` on the real axis.

        The path passes a pole on the boundary on its unstable side, as Nyquist's does.
        """
        points = self._points(frequencies)
        phase = np.zeros(len(frequencies))
        for mode, is_unstable in zip(self._modes.tolist(), self.is_unstable.tolist()):
            start = -mode if abs(mode) > self._rounding else 1.0
            if is_unstable:
                # s - p stays in the half plane that faces away from the pole.
                away = -(mode + 1) if self.discrete else -1.0
                phase += np.angle((points - mode) / away) - np.angle(start / away)
            elif self.discrete:
                # z - p = z (1 - p / z), and the second factor stays in the right half plane.
                phase += frequencies + np.angle((points - mode) / (points + 1)) - np.angle(start)
            else:
                phase += np.angle(points - mode) - np.angle(start)
        return phase

    def _growth(self, modes: Array) -> Array:
        return modes.real + abs(modes) ** 2 / 2 if self.discrete else modes.real

    def _point(self, frequency: float) -> complex:
        """Return ``s``, or ``z - 1``."""
        if self.discrete:
            return complex(-2 * math.sin(frequency / 2) ** 2, math.sin(frequency))
        return 1j * frequency

    def _points(self, frequencies: Array) -> Array:
        return np.expm1(1j * frequencies) if self.discrete else 1j * frequencies
