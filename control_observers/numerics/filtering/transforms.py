"""Propagate a mean and a covariance factor through a plant's ``f`` and ``h``.

`Linear` is exact, `Extended` uses Jacobians (the EKF), and `Unscented` sigma points (the UKF).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..angles import wrapped_at
from ..dense import Array
from ..integrate import FALLBACK_SIZE, Integrator
from ..staging import (
    alike,
    branch,
    is_numeric,
    is_zero,
    program_of,
    rolled,
    section,
    span,
    writable,
)
from .estimate import Estimate
from .square_root import Care, product, root, standard_deviations_from_root

#: The covariance is integrated this many times less accurately than the estimate.
LOOSER = 10.0
#: With more noises than this, ``W'W`` is recorded as a loop: unrolled, it is slow to compile.
MOST_UNROLLED_NOISES = 8


class Propagated(NamedTuple):
    """The mean of ``f(x)`` or ``h(x)``, and two factors whose covariances add up to its own."""

    mean: Array
    factor: Array  #: the part that is linear in the estimate's error: ``U A'``, or ``U C'``
    noise_factor: Array  #: the part that is independent of it: process noise, and curvature
    jacobian: Any = None  #: None if there were sigma points
    change: Any = None  #: for a step, a function that gives ``mean - x`` without cancellation


class SensorNoise(NamedTuple):
    """``R = shared' shared + diag(r)^2``."""

    r: Array
    shared: Array

    @classmethod
    def of(cls, R_root: Array) -> "SensorNoise":
        """Return the noise with an upper triangular factor."""
        p = len(R_root)
        if is_zero(np.where(np.eye(p, dtype=bool), 0.0, R_root)):
            return cls(R_root.diagonal(), np.zeros((0, p)))
        return cls(np.zeros(p), R_root)

    def with_variances(self, given: Array) -> "SensorNoise":
        """Return the noise with other variances, where they are not NaN. Correlations stay."""
        is_given = given >= 0
        sigma = np.sqrt(given)
        if len(self.shared) == 0:
            return SensorNoise(np.where(is_given, sigma, self.r), self.shared)
        old_sigma = standard_deviations_from_root(self.shared)
        scale = np.where(is_given & (old_sigma > 0), sigma / old_sigma, 1.0)
        return SensorNoise(np.where(is_given & (old_sigma == 0), sigma, 0.0), self.shared * scale)


class Sampled(NamedTuple):
    """A step ``x[k+1] = A x + B u + c + w``, with ``cov w = W'W``; or stacks of such matrices."""

    A: Array
    B: Array
    c: Array
    W: Array
    E: Array | None = None  #: ``A - I``, where that is needed to all its digits


class Linear:
    """A linear plant: ``sampled(dt)`` is its step, and ``y = C x + D u + d + v``.

    ``unobservable()`` is the projector onto that subspace, if round-off could leave it.
    """

    linear = True
    has_sigma_points = False
    iterates = False

    def __init__(
        self,
        sampled: Callable[[Any], Sampled],
        C: Array,
        D: Array,
        d: Array,
        unobservable: Callable[[], Array | None] = lambda: None,
    ) -> None:
        self.sampled = sampled
        self.C = C
        self.D = D
        self.d = d
        self.unobservable = unobservable

    def advance(self, estimate: Estimate, t: Any, dt: Any, u: Array, care: Care) -> Propagated:
        """Return the predicted state, the process noise included."""
        A, B, c, W, E = self.sampled(dt)
        x = estimate.x
        forced = B @ u + c if len(u) else c
        return Propagated(
            A @ x + forced, product(estimate.U, A.T, care), W, A, lambda: E @ x + forced
        )

    def measure(
        self, estimate: Estimate, t: Any, u: Array, wanted: Array, care: Care
    ) -> Propagated:
        """Return the predicted measurements. Only those that are ``wanted`` must be finite."""
        C = self.C
        direct = self.D @ u + self.d if len(u) else self.d
        return Propagated(
            C @ estimate.x + direct, product(estimate.U, C.T, care), np.zeros((0, len(C))), C
        )

    measure_linearised = measure


class Extended:
    """The EKF's plant, linearised at the estimate. ``model`` is a `model.linearised.NoisyModel`.

    A continuous one is integrated with the equations of its transition and its noise::

        dx/dt = f(x, u)      dPhi/dt = A Phi      dQd/dt = A Qd + Qd A' + Q
    """

    linear = False
    has_sigma_points = False
    iterates = True

    def __init__(self, model: Any, integrator: Integrator | None) -> None:
        self.model = model
        self._integrator = integrator

    def using(self, integrator: Integrator | None = None, **changes: Any) -> "Extended":
        """Return the transform with some changes to its model, and perhaps its integrator."""
        if self._integrator is None or integrator is None:
            integrator = self._integrator
        return type(self)(self.model.using(**changes), integrator)

    @property
    def signature(self) -> tuple[Any, ...]:
        """All that a recording of this transform depends on, but for the sizes of the noises."""
        return self.has_sigma_points, self.model.signature()

    def advance(self, estimate: Estimate, t: Any, dt: Any, u: Array, care: Care) -> Propagated:
        """Return the predicted state, the process noise included."""
        x = estimate.x
        sigma = standard_deviations_from_root(estimate.U)
        if self._integrator is None:
            mean, A, W = self.model.update(t, x, u, sigma)
            change = partial(_change, mean, x)
            return Propagated(alike(mean, x), product(estimate.U, A.T, care), W, A, change)
        changes, Phi, W = self._flow(t, dt, x[None], sigma, u, care)
        return Propagated(
            x + changes[0], product(estimate.U, Phi.T, care), W, Phi, lambda: changes[0]
        )

    def measure(
        self, estimate: Estimate, t: Any, u: Array, wanted: Array, care: Care
    ) -> Propagated:
        """Return the predicted measurements."""
        return self.measure_linearised(estimate, t, u, wanted, care)

    def measure_linearised(
        self, estimate: Estimate, t: Any, u: Array, wanted: Array, care: Care
    ) -> Propagated:
        """Return the predicted measurements, by the Jacobian."""
        mean, C = self.model.output(
            t, estimate.x, u, standard_deviations_from_root(estimate.U), wanted
        )
        C = alike(C, estimate.U)
        return Propagated(mean, product(estimate.U, C.T, care), np.zeros((0, len(C))), C)

    def _flow(
        self, t: Any, dt: Any, points: Array, sigma: Array, u: Array, care: Care
    ) -> tuple[Array, Array, Array]:
        """Return the changes of some points, and along the first ``Phi`` and a factor of ``Qd``.

        ``Phi`` has no rows if there are several points.
        """
        assert self._integrator is not None
        count, n = points.shape
        identity = np.eye(n) if count == 1 else np.zeros((0, n))

        def rate(since: Any, packed: Array) -> Array:
            rows = alike(packed, points).reshape(count + len(identity) + n, n)
            f, A, W = self.model.update(t + since, rows[0], u, sigma)
            if count == 1:
                others = A @ rows[1:-n]
            else:
                others = _each_row(lambda x: self.model.f(t + since, x, u), rows[1:count], n)
            AQ = A @ rows[-n:]
            if len(W) > MOST_UNROLLED_NOISES and not is_numeric(W):
                W = alike(W, rows)
            return np.concatenate([f[None], others, AQ + AQ.T + W.T @ W]).ravel()

        start = np.concatenate([points, identity, np.zeros((n, n))]).ravel()
        first = rate(0.0, start)
        section("Each state's error is held to its noise, which outlasts a large prior", first)
        size = np.sqrt(dt * first[-n * n :: n + 1])
        largest = size.max()
        bound = np.where(largest > 0, largest, 1 + abs(points[0]))
        size = np.where(size > 0, size, np.where(sigma < bound, sigma, bound))
        size = np.where(size > 0, size, FALLBACK_SIZE)
        ratios = (LOOSER * size[:, None] / size)[: len(identity)]
        sizes = np.concatenate([np.ones((count, 1)) * size, ratios, LOOSER * size[:, None] * size])
        # The product of two sizes may underflow, and the error allowed must not.
        positive = rolled(sizes.ravel()) + care.precision.tiny / care.precision.integration
        section("Integrate dx/dt = f(x, u), dPhi/dt = A Phi and dQd/dt = A Qd + Qd A' + Q", start)
        changes = self._integrator.change(rate, t, dt, start, positive, first)
        changes = alike(changes, points).reshape(*sizes.shape)
        section("The step's noise: W'W = Qd, by Cholesky's method", changes)
        Qd = changes[-n:]
        return changes[:count], identity + changes[count:-n], root(Qd, care.precision)


class Unscented(Extended):
    """The unscented transform, with alpha 1, beta 2 and kappa 0, so no weight is negative.

    A diffuse direction has no sigma points, so while there is one the plant is linearised.
    """

    has_sigma_points = True

    def advance(self, estimate: Estimate, t: Any, dt: Any, u: Array, care: Care) -> Propagated:
        """Return the predicted state, the process noise included."""
        x = estimate.x
        n = len(estimate.x)
        if estimate.U_inf is not None:
            return super().advance(estimate, t, dt, u, care)

        def linearised() -> tuple[Array, ...]:
            propagated = Extended.advance(self, estimate, t, dt, u, care)
            noise = np.concatenate([np.zeros((n + 1, n)), propagated.noise_factor])
            return propagated.mean, propagated.factor, noise, propagated.change()

        def unscented() -> tuple[Array, ...]:
            points = sigma_points(estimate)
            sigma = standard_deviations_from_root(estimate.U)
            if self._integrator is None:
                f, W = self.model.update_without_slopes(t, x, u, sigma)
                others = _each_row(lambda point: self.model.f(t, point, u), points[1:], n)
                centre = f
                change = _change(f, x)
                differences = others - f
            else:
                changes, _, W = self._flow(t, dt, points, sigma, u, care)
                centre = x + changes[0]
                change = changes[0]
                differences = (points[1:] - x) + (changes[1:] - change)
            bias, factor, curvature = _moments(wrapped_at(differences, self.model.angles.states))
            return centre + bias, factor, np.concatenate([curvature, W]), change + bias

        mean, factor, noise, change = branch(estimate.diffuse, linearised, unscented)
        return Propagated(mean, factor, noise, change=lambda: change)

    def measure(
        self, estimate: Estimate, t: Any, u: Array, wanted: Array, care: Care
    ) -> Propagated:
        """Return the predicted measurements."""
        n = len(estimate.x)
        p = len(wanted)
        if estimate.U_inf is not None:
            return self.measure_linearised(estimate, t, u, wanted, care)

        def linearised() -> Propagated:
            propagated = self.measure_linearised(estimate, t, u, wanted, care)
            return Propagated(propagated.mean, propagated.factor, np.zeros((n + 1, p)))

        def unscented() -> Propagated:
            values = _each_row(lambda x: self.model.h(t, x, u, wanted), sigma_points(estimate), p)
            differences = wrapped_at(values[1:] - values[0], self.model.angles.sensors)
            bias, factor, curvature = _moments(differences)
            return Propagated(values[0] + bias, factor, curvature)

        return branch(estimate.diffuse, linearised, unscented)


class Relinearised(Extended):
    """A nonlinear plant, linearised at a given ``point`` in place of the estimate::

    f(x) = f(point) + A (x - point)        h(x) = h(point) + C (x - point)
    """

    iterates = False

    def __init__(self, plant: Extended, point: Array) -> None:
        super().__init__(plant.model, plant._integrator)
        self._point = point

    def advance(self, estimate: Estimate, t: Any, dt: Any, u: Array, care: Care) -> Propagated:
        """Return the predicted state, the process noise included."""
        propagated = super().advance(estimate._replace(x=self._point), t, dt, u, care)
        return self._shifted(propagated, estimate.x)

    def measure_linearised(
        self, estimate: Estimate, t: Any, u: Array, wanted: Array, care: Care
    ) -> Propagated:
        """Return the predicted measurements."""
        propagated = super().measure_linearised(
            estimate._replace(x=self._point), t, u, wanted, care
        )
        return self._shifted(propagated, estimate.x)

    def _shifted(self, propagated: Propagated, x: Array) -> Propagated:
        distance = wrapped_at(x - self._point, self.model.angles.states)
        return propagated._replace(mean=propagated.mean + propagated.jacobian @ distance)


Transform = Linear | Extended


def sigma_points(estimate: Estimate) -> Array:
    """Return the 2 n + 1 sigma points as rows: ``x``, and ``x +- sqrt(n) U[i]``."""
    x = estimate.x
    section("The sigma points: x, and x +- sqrt(n) U[i]", x)
    offsets = len(x) ** 0.5 * estimate.U
    return np.concatenate([x[None], x + offsets, x - offsets])


def _moments(differences: Array) -> tuple[Array, Array, Array]:
    """Return the unscented mean less the centre's value, and two factors of the covariance.

    ``differences`` are the values at the outer sigma points, less that at the centre. With
    ``d+`` and ``d-`` for those of a pair, the textbook's weighted sums are::

        bias       = sum (d+ + d-) / 2n
        covariance = odd' odd + even' even + 2 bias bias'
        odd        = (d+ - d-) / (2 sqrt n)        even = ((d+ + d-) / 2 - bias) / sqrt n

    The odd part takes the place of ``U A'``. The rest is curvature, and counts as noise.
    """
    n = len(differences) // 2
    above = differences[:n]
    below = differences[n:]
    bias = differences.sum(axis=0) * (0.5 / n)
    even = (0.5 * (above + below) - bias) * n**-0.5
    odd = (above - below) * (0.5 * n**-0.5)
    return bias, odd, np.concatenate([-(2**0.5) * bias[None], even])


def _each_row(function: Callable[[Array], Array], points: Array, size: int) -> Array:
    values = writable(np.zeros((len(points), size)), points)
    for k in span(points, 0, len(points)):
        values[k] = function(points[k])
    return values


def _change(f: Array, x: Array) -> Array:
    """Return ``f - x``. Where a trace shows ``f`` to be ``x`` plus some terms, just those terms."""
    return f - x if is_numeric(x) else program_of(x).without_term(f, x)
