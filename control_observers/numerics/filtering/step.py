"""The Kalman filter's time update (predict) and measurement update (correct).

This is the only statement of them. Their arrays hold numbers or symbols (see `staging`), so the
same lines run in NumPy, are compiled, and are printed as C. For the plant::

    x[k+1] = f(x[k], u[k]) + w,   cov w = Q = W'W
    y[k]   = h(x[k], u[k]) + v,   cov v = R

the filter, with the Jacobians ``A`` and ``C``, is::

    predict    x  = f(x, u)          P = A P A' + Q
    correct    nu = y - h(x, u)      S = C P C' + R        Lf = P C' S^-1
               x  = x + Lf nu        P = P - Lf S Lf'

It is a square-root filter in array form (Morf and Kailath 1975): it carries a factor ``U`` of
``P = U'U`` and updates that by QR factorisations, so ``P`` is symmetric and semidefinite whatever
the round-off. Those are `_time_update` and `_measurement_update`. The linear, extended and
unscented filters differ only in the `transforms` that propagate ``x`` and ``U`` through the plant.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..angles import wrapped, wrapped_at
from ..dense import Array
from ..precision import DOUBLE, Precision
from ..staging import GROUP, alike, branch, groups, is_numeric, named, repeat, section, writable
from .estimate import Estimate, diffuse_rows
from .gate import inflation, locked_out, streaks_after, validate
from .large_variances import kept_unobservable, with_large_mean_as_offset
from .projection import Bounds, projection_step
from .square_root import (
    Care,
    gram,
    move_pivot_last,
    product,
    solve_transposed,
    standard_deviations_from_root,
    triangularise,
    triangularise_bordered,
    variances,
)
from .transforms import Extended, Linear, Propagated, Relinearised, SensorNoise, Transform
from .wide_prior import TOO_WIDE, finite_sigmas, grows_too_wide, narrowed

#: The iterated EKF linearises at most this often, which bounds the time of a step.
MOST_ITERATIONS = 31
#: It has converged when the estimate moves by less than this fraction of its standard deviation.
CONVERGED = 1e-6


class Innovation(NamedTuple):
    """The innovation ``nu``, and the factors of its covariance::

    S = C P C' + R = UC' UC + shared' shared + diag(r)^2 + UC_inf' UC_inf
    """

    nu: Array
    residual: Array  #: ``y - h(x)``, which is ``nu`` unless the estimate has an offset
    UC: Array  #: ``U C'``
    shared: Array  #: the noise that sensors share, and the curvature of ``h`` at the sigma points
    r: Array  #: the standard deviation of each sensor's independent noise
    C: Array | None  #: None for the unscented filter
    UC_inf: Array  #: ``U_inf C'``; no rows if the estimate has no ``U_inf``

    @property
    def variance(self) -> Array:
        """The diagonal of ``S``."""
        variance = variances(self.UC) + variances(self.shared) + self.r * self.r
        return variance + variances(self.UC_inf) if len(self.UC_inf) else variance

    @property
    def covariance(self) -> Array:
        """``S``."""
        S = gram(self.UC) + gram(self.shared) + np.eye(len(self.r)) * (self.r * self.r)
        return S + gram(self.UC_inf) if len(self.UC_inf) else S

    def observes_U_inf(self, present: Array) -> Any:
        """Tell whether a reading depends on the diffuse part that is kept out of ``U``."""
        return len(self.UC_inf) > 0 and (present & (abs(self.UC_inf).sum(axis=0) != 0)).any()


class Update(NamedTuple):
    """The result of `_measurement_update`."""

    change: Array  #: ``Lf nu``
    estimate: Estimate  #: with the posterior factor, and still the prior mean
    #: ``S_root'^-1 nu``, for the triangular factor of ``S``; 0 for a reading that is not used.
    whitened: Array
    #: The diagonal of ``S_root``: each innovation's standard deviation, given those before it; 1
    #: for a reading that is not used. With ``whitened`` it makes up the likelihood.
    conditional_sigma: Array
    #: From a diffuse prior of numbers, the largest `finite_sigmas` after any of the readings.
    peak_sigma: Array | None = None


class Correction(NamedTuple):
    """The result of `Filter.correct`. Its vectors have an entry for every sensor."""

    estimate: Estimate
    innovation: Innovation
    used: Array  #: whether the reading was present, and passed the gate
    whitened: Array  #: as in `Update`
    conditional_sigma: Array
    #: The sensors that the gate had locked out; those that an `ordinary` filter cannot judge.
    recovered: Array
    care: Care
    #: If a wide prior has taken the place of a diffuse one, `wide_prior.Narrowed.log_volume`.
    log_volume: float | None = None

    @property
    def redundant(self) -> Array:
        """Mark the readings that could not be weighed, since ``S`` is singular in them."""
        sigma = self.conditional_sigma
        if self.care.tolerance is not None:
            return sigma == 0
        round_off = self.care.precision.round_off**2 * self.innovation.variance
        return self.used & (sigma * sigma <= round_off)

    @property
    def resolves_diffuse(self) -> Any:
        """Whether a reading has determined a direction that was diffuse."""
        return (self.conditional_sigma > self.care.precision.unknown).any()

    @property
    def is_rare(self) -> Any:
        """Whether this result of an `ordinary` filter is void, as the sample needs the full one."""
        return self.recovered.any() | self.innovation.observes_U_inf(self.used)

    def has_failed(self, y: Array) -> Any:
        """Tell whether the result is of no use. On numbers, the model's own checks say why."""
        nu = self.innovation.nu
        variance = self.innovation.variance
        # The gate must not pass off an undefined prediction as an outlier.
        is_undefined = np.isfinite(y) & ~self.used & ~(np.isfinite(nu) & (variance >= 0))
        return (is_undefined | self.redundant).any() | np.logical_not(self.estimate.is_finite)


@dataclass(frozen=True)
class Filter:
    """A plant and the filter's options. Each step returns a new estimate, and changes nothing."""

    plant: Transform
    state_angles: Array
    sensor_angles: Array
    #: For each state, the standard deviation above which a step must guard against round-off.
    large_sigma: Array
    #: How many standard deviations a reading, or each, may be from its prediction; None for any.
    gate: Any = None
    precision: Precision = DOUBLE
    #: An ordinary filter leaves out what is rare: large variances, and recovery from the gate. That
    #: makes its code short. Its driver hands such a sample to a filter that is not ordinary.
    ordinary: bool = False
    #: Every estimate is projected onto these. Its covariance stays as it is.
    bounds: Bounds | None = None
    #: Gives `wide_prior.eventual_resolutions`, by which a diffuse start is judged.
    resolutions: Callable[[], Array] | None = None

    def predict(self, estimate: Estimate, t: Any, dt: Any, u: Array) -> Estimate:
        """The time update: advance from the time ``t`` by ``dt``, with the input ``u`` held."""
        care = self.care(estimate)

        section("The model: f(x, u), and U A' for its Jacobian A", estimate.x)
        f = self.plant.advance(estimate, t, dt, u, care)

        section("The mean: x = f(x, u), which for a linear plant is A x + B u", estimate.x)
        prior = estimate.with_mean(f.mean, f.change)
        prior = prior._replace(x=named("prior", wrapped_at(prior.x, self.state_angles), "x"))

        section("The covariance: P = A P A' + W'W, by a QR factorisation of [U A'; W]", prior.x)
        UA = branch(estimate.diffuse, lambda: self._kept_unobservable(f.factor), lambda: f.factor)
        prior = _time_update(prior, UA, f.noise_factor, care)
        if estimate.U_inf is not None:
            prior = prior._replace(U_inf=self._predict_U_inf(estimate.U_inf, f.jacobian))

        if care.tolerance is not None and self._is_linear_in_the_mean and is_numeric(prior.x):
            prior = with_large_mean_as_offset(prior, self.large_sigma)
        return self._projected(prior)

    def correct(
        self, estimate: Estimate, t: Any, y: Array, u: Array, noise: SensorNoise
    ) -> Correction:
        """The measurement update, by the readings ``y`` of one sample. NaN is no reading."""
        present = named("has_reading", np.isfinite(y), "y")

        def innovation_of(prior: Estimate) -> Innovation:
            h = self.plant.measure(prior, t, u, present, self.care(prior))
            return self._innovation(prior, y, h, noise)

        section("The innovation: nu = y - h(x, u), with the covariance S = C P C' + R", y)
        innovation = innovation_of(estimate)
        if self.ordinary:
            # Recorded here, S spares the update from holding on to all of U C'.
            named("S", innovation.variance, "y")
        elif innovation.observes_U_inf(present):
            return self.correct(self.merge_diffuse(estimate), t, y, u, noise)

        # The gate rejects outliers. If it inflates P, then S must be computed again.
        prior, used, recovered = self._gated(estimate, innovation, present)
        after_gate = innovation
        if not self.ordinary:
            after_gate = branch(recovered.any(), lambda: innovation_of(prior), lambda: innovation)

        section("The gain and the covariance: Lf = P C' S^-1, and P = P - Lf S Lf'", y)
        care = self.care(prior)
        update = branch(
            self._needs_iteration(prior, after_gate, used),
            lambda: self._iterated_update(prior, t, y, u, noise, used, care),
            lambda: _measurement_update(prior, after_gate, used, care, self._angles_to_rewrap),
        )

        # A diffuse start that would lose its precision gives way to a wide prior.
        if self.resolutions and update.peak_sigma is not None:
            resolutions = self.resolutions()
            if grows_too_wide(prior.U, update.peak_sigma, TOO_WIDE * resolutions):
                wide, log_volume = narrowed(estimate, resolutions)
                return self.correct(wide, t, y, u, noise)._replace(log_volume=log_volume)

        section("The mean: x = x + Lf nu", y)
        named("correction", update.change, "x")
        posterior = update.estimate.with_mean(prior.x + update.change, lambda: update.change)
        x = named("posterior", wrapped_at(posterior.x, self.state_angles), "x")
        diffuse = branch(prior.diffuse, lambda: self.is_diffuse(posterior.U), lambda: False)
        posterior = self._projected(posterior._replace(x=x, diffuse=diffuse))
        return Correction(
            posterior, innovation, used, update.whitened, update.conditional_sigma, recovered, care
        )

    def reset(self, estimate: Estimate, x: Array, is_new: Array, W: Array) -> Estimate:
        """Return the estimate ``x`` in which the ``is_new`` states have the covariance ``W'W``.

        They lose their correlations with the others.
        """
        U = np.where(is_new, 0.0, estimate.U)
        care = self._diffuse_care._replace(pivot=False)
        new = _time_update(estimate._replace(offset=None), U, W, care)
        x = wrapped_at(x, self.state_angles)
        return new._replace(x=x, streaks=0 * estimate.streaks, diffuse=self.is_diffuse(new.U))

    def split_diffuse(self, estimate: Estimate) -> Estimate:
        """Move the diffuse rows of ``U`` to ``U_inf``. For numbers only."""
        is_diffuse = diffuse_rows(estimate.U)[:, None]
        gain = estimate.smoother_gain
        if gain is not None and estimate.offset is not None:
            gain = gain._replace(shift=gain.shift + estimate.offset @ gain.J)
        U = estimate.U * ~is_diffuse
        finite = Estimate(estimate.mean, U, estimate.streaks, smoother_gain=gain)
        # A time update with no noise makes the factor triangular again.
        care = Care(self.precision.round_off, pivot=False)
        finite = _time_update(finite, U, np.zeros((0, len(U))), care)
        U_inf = np.where(abs(estimate.U) > self.precision.unknown, estimate.U, 0.0)
        if estimate.U_inf is not None:
            U_inf = triangularise(np.vstack([U_inf, estimate.U_inf]), self._diffuse_care)
        return finite._replace(U_inf=U_inf)

    def merge_diffuse(self, estimate: Estimate) -> Estimate:
        """Undo `split_diffuse`, but for the smoother's gain, which has lost those rows."""
        if estimate.U_inf is None:
            return estimate
        merged = _time_update(estimate, estimate.U, estimate.U_inf, self._diffuse_care)
        return merged._replace(U_inf=None, diffuse=self.is_diffuse(merged.U))

    def care(self, estimate: Estimate) -> Care:
        """Return the guard against round-off that a step from this estimate needs."""
        precision = self.precision
        if self.ordinary:
            return Care(precision=precision)
        is_large = self.has_large_variance(estimate.U) | (estimate.offset is not None)
        if is_numeric(estimate.U) and not (is_large or estimate.diffuse):
            return Care(precision=precision)
        if_diffuse = self._diffuse_care.tolerance
        tolerance = np.where(estimate.diffuse, if_diffuse, precision.round_off)[()]
        # The sigma points depend on the factor, so that must not depend on the pivots.
        pivot = estimate.diffuse | (is_large & (not self.plant.has_sigma_points))
        return Care(tolerance, pivot, precision)

    def has_large_variance(self, U: Array) -> Any:
        """Tell whether a step from this factor must guard against round-off."""
        return (variances(U) > self.large_sigma * self.large_sigma).any()

    def is_diffuse(self, U: Array) -> Any:
        """Tell whether a factor still has a diffuse row."""
        return (abs(U) > self.precision.unknown).any()

    @property
    def _is_linear_in_the_mean(self) -> bool:
        has_angles = self.state_angles.size + self.sensor_angles.size > 0
        return self.plant.linear and not has_angles and self.bounds is None

    @property
    def _diffuse_care(self) -> Care:
        precision = self.precision
        if self.plant.linear:
            return Care(precision.diffuse_round_off, True, precision)
        return Care(precision.diffuse_round_off_nonlinear, True, precision)

    @property
    def _angles_to_rewrap(self) -> Array | None:
        """The sensors of angles, if one reading could move the estimate a turn from another."""
        return self.sensor_angles if self.sensor_angles.size > 1 else None

    def _projected(self, estimate: Estimate) -> Estimate:
        """Estimate projection: return the nearest estimate within the bounds, ``x + U's``."""
        bounds = self.bounds
        if bounds is None:
            return estimate
        section("The bounds: x = x + U's, for the shortest s that keeps x within them", estimate.x)
        U = estimate.U if estimate.U_inf is None else np.concatenate([estimate.U, estimate.U_inf])
        s = branch(
            bounds.exclude(estimate.x),
            lambda: projection_step(estimate.x, U, bounds, self.precision),
            lambda: writable(np.zeros(len(U)), U),
        )
        gain = estimate.smoother_gain
        if gain is not None:
            gain = gain._replace(shift=gain.shift + s[: len(estimate.x)] @ gain.J)
        # The model may have a kink at the bound, so rounding must not choose the side.
        slack = self.precision.round_off * (abs(s) @ abs(U))
        return estimate._replace(x=bounds.settle(estimate.x + s @ U, slack), smoother_gain=gain)

    def _kept_unobservable(self, U: Array) -> Array:
        projector = self.plant.unobservable() if isinstance(self.plant, Linear) else None
        if projector is None:
            return U
        return kept_unobservable(U, projector, self._diffuse_care.tolerance)

    def _predict_U_inf(self, U_inf: Array, A: Array) -> Array:
        # P_inf = A P_inf A'
        U_inf = self._kept_unobservable(product(U_inf, A.T, self._diffuse_care))
        # An unstable mode cannot make a row any more diffuse, and must not make it overflow.
        return U_inf / np.maximum(abs(U_inf).max(axis=1) / self.precision.diffuse, 1.0)[:, None]

    def _needs_iteration(self, prior: Estimate, innovation: Innovation, used: Array) -> Any:
        """Tell whether a nonlinear plant's readings observe a diffuse direction."""
        if prior.diffuse is False or not self.plant.iterates:
            return False
        return prior.diffuse & (used & (innovation.variance > self.precision.unknown**2)).any()

    def _innovation(
        self, estimate: Estimate, y: Array, h: Propagated, noise: SensorNoise
    ) -> Innovation:
        named("predicted", h.mean, "y")
        named("UC", h.factor)
        residual = named("innovation", wrapped_at(y - h.mean, self.sensor_angles), "y")
        nu = residual if estimate.offset is None else residual - estimate.offset @ h.factor
        shared = h.noise_factor
        if len(noise.shared):
            shared = np.concatenate([shared, noise.shared])
        UC_inf = np.zeros((0, len(y)))
        if estimate.U_inf is not None:
            UC_inf = product(estimate.U_inf, h.jacobian.T, self._diffuse_care)
        return Innovation(nu, residual, h.factor, shared, noise.r, h.jacobian, UC_inf)

    def _gated(
        self, estimate: Estimate, innovation: Innovation, present: Array
    ) -> tuple[Estimate, Array, Array]:
        """Return the estimate to correct, the readings to use, and the sensors let back in."""
        if self.gate is None:
            return estimate, present, np.zeros(len(present), bool)
        section("The gate: use a reading if nu^2 <= gate^2 S", estimate.x)
        gated = validate(innovation.nu, innovation.variance, present, estimate.streaks, self.gate)
        named("is_used", gated.used, "y")
        estimate = estimate._replace(streaks=gated.streaks)

        def as_gated() -> tuple[Estimate, Array, Array]:
            return estimate, gated.used, gated.overdue

        def reopened() -> tuple[Estimate, Array, Array]:
            section("The gate's recovery: P = P + F P F, for a diagonal F", estimate.x)
            U = estimate.U
            recovered = locked_out(innovation.UC, gated)
            F = inflation(U, innovation.UC, innovation.nu, recovered)
            inflated = _time_update(estimate, U, U * F, self.care(estimate))
            streaks = streaks_after(gated, recovered, self.plant.linear)
            return inflated._replace(streaks=streaks), gated.used | recovered, recovered

        return as_gated() if self.ordinary else branch(gated.overdue.any(), reopened, as_gated)

    def _iterated_update(
        self,
        prior: Estimate,
        t: Any,
        y: Array,
        u: Array,
        noise: SensorNoise,
        used: Array,
        care: Care,
    ) -> Update:
        """The iterated EKF's update, since the mean of a diffuse prior is no place to linearise.

        It is the Gauss-Newton method, with ``C`` and ``Lf`` taken at each iterate ``x[i]``::

            x[i+1] = x + Lf (y - h(x[i]) - C (x - x[i]))

        A step that fits the readings worse than the prior does is halved.
        """
        section("From a diffuse prior: x[i+1] = x + Lf (y - h(x[i]) - C (x - x[i]))", y)
        weights = np.where(used, 1 / (noise.r * noise.r + variances(noise.shared)), 0.0)

        def iterate(last: _Iterate) -> _Iterate:
            x_i = prior.x + last.trial
            if self.bounds is not None:
                x_i = self.bounds.clip(x_i)
            h = self.plant.measure_linearised(prior._replace(x=x_i), t, u, used, care)
            innovation = self._innovation(prior, y, h, noise)
            misfit = np.where(used, weights * innovation.residual * innovation.residual, 0.0).sum()
            passes = last.passes + 1
            limit = np.where(last.passes == 0, misfit + 1, last.limit)[()]

            def halved() -> _Iterate:
                return last._replace(trial=(last.trial + last.accepted) / 2, passes=passes)

            def taken() -> _Iterate:
                # nu = y - h(x[i]) - C (x - x[i])
                shift = h.jacobian @ (last.trial if self.bounds is None else x_i - prior.x)
                linearised = innovation._replace(residual=innovation.residual + shift)
                update = _measurement_update(
                    prior, linearised, used, care, self._angles_to_rewrap, wraps=last.passes == 0
                )
                sigma = standard_deviations_from_root(update.estimate.U)
                allowed = CONVERGED * np.minimum(sigma, 1 + abs(x_i))
                is_moving = (abs(update.change - last.trial) > allowed).any()
                return _Iterate(update, update.change, last.trial, limit, passes, is_moving)

            return branch(misfit > limit, halved, taken)

        def going(last: _Iterate) -> Any:
            return last.is_moving & (last.passes < MOST_ITERATIONS)

        zero_y = writable(np.zeros(len(y)), prior.U)
        zero_x = writable(np.zeros(len(prior.x)), prior.U)
        no_update = Update(zero_x, prior, zero_y, zero_y)
        start = _Iterate(no_update, zero_x, zero_x, limit=0.0, passes=0, is_moving=True)
        last = repeat(iterate, start, going)
        return last.update._replace(change=np.where(last.is_moving, last.accepted, last.trial))


def linearised_at(step: Filter, point: Array) -> Filter:
    """Return the filter that is linearised at a given point, and has no gate."""
    plant = Relinearised(step.plant, point) if isinstance(step.plant, Extended) else step.plant
    return replace(step, plant=plant, gate=None)


class _Iterate(NamedTuple):
    update: Update
    trial: Array  #: the change of the estimate to linearise at next
    accepted: Array  #: the latest such change that was not too long
    limit: Any  #: on the misfit
    passes: Any
    is_moving: Any


def _time_update(estimate: Estimate, UA: Array, W: Array, care: Care) -> Estimate:
    """Return the estimate whose covariance is ``A P A' + W'W``, given ``U A'``::

    [ U A' ]   QR   [ U_prior ]
    [  W   ]   ->   [    0    ]
    """
    n = len(UA)
    pre_array = np.concatenate([named("UA", UA), W])
    if estimate.smoother_gain is not None or estimate.offset is not None:
        pre_array = np.concatenate([pre_array, _padded(estimate.carried, len(W))], axis=1)
    post_array = triangularise(pre_array, care, states=range(n))
    return estimate.with_factor(post_array[:, :n], post_array[:, n:], care)


def _measurement_update(
    estimate: Estimate,
    innovation: Innovation,
    used: Array,
    care: Care,
    angles: Array | None,
    wraps: Any = True,
) -> Update:
    """Return ``Lf nu`` and the factor of ``P - Lf S Lf'``, for the readings that are used::

        [ R_root  0 ]   QR   [ S_root     Lbar     ]        S  = S_root' S_root
        [  U C'   U ]   ->   [   0     U_posterior ]        Lf = Lbar' S_root'^-1

    ``R_root`` is diagonal, so the readings are processed sequentially, singly or in groups. If it
    ``wraps``, each reading of the ``angles`` is taken on the turn nearest to the estimate that
    those before it have left.
    """
    n = len(estimate.x)
    p = len(used)
    gain = estimate.smoother_gain
    U, C, leading = _augmented(estimate, innovation, used)
    r = alike(innovation.r, U)
    residual = alike(innovation.residual, U)
    change = writable(np.zeros(U.shape[1]), U)
    whitened = writable(np.zeros(p), U)
    conditional_sigma = writable(np.ones(p), U)
    peak_sigma = np.zeros(n) if is_numeric(U) and estimate.diffuse else None

    size = GROUP if care.tolerance is None and angles is None else 1
    is_angle = None if angles is None else alike(np.isin(range(p), angles) * 1.0, U)
    for sensors in groups(used, size, changing=(U, change, whitened, conditional_sigma)):
        section("One reading, by Givens rotations: [r 0; U C' U] -> [S_root Lbar; 0 U]", U)
        # The readings before these have already changed the estimate.
        if C is None:
            UC = U[:, n:][:, sensors]
            nu = residual[sensors] - change[n:][sensors]
        else:
            UC = product(U[:, :n], C[sensors].T, care)
            nu = residual[sensors] - C[sensors] @ change[:n]
        if is_angle is not None:
            nu = np.where((is_angle[sensors] > 0) & wraps, wrapped(nu), nu)

        if care.tolerance is not None:
            UC = writable(UC, U)
            move_pivot_last(UC, U, n, care)
        S_root, Lbar, U_posterior = triangularise_bordered(r[sensors], UC, U, leading, care)
        U[:] = U_posterior
        if peak_sigma is not None:
            peak_sigma = np.maximum(peak_sigma, finite_sigmas(U[:, :n]))

        section("Lf nu = Lbar' S_root'^-1 nu", U)
        whitened[sensors] = solve_transposed(S_root, nu)
        conditional_sigma[sensors] = S_root.diagonal()
        change[:leading] += whitened[sensors] @ Lbar[:, :leading]
        if gain is not None:
            change[leading:] += whitened[sensors] @ Lbar[:, leading:]
        if estimate.offset is not None:
            whitened[sensors] -= Lbar[:, -1]

    if gain is not None:
        shift = gain.shift + change[leading : leading + n]
        estimate = estimate._replace(smoother_gain=gain._replace(shift=shift))
    posterior = estimate.with_factor(U[:, :n], U[:, leading:], care)
    return Update(change[:n], posterior, whitened, conditional_sigma, peak_sigma)


def _augmented(estimate: Estimate, innovation: Innovation, used: Array) -> tuple[Array, Any, int]:
    """Return the factor to update, ``C``, and the number of columns before the carried ones.

    The factor is ``[U, carried]``. Correlated sensor noise cannot be processed sequentially, so
    then the predicted measurements join the state. Each sensor reads its own, and ``C`` is None::

        [ U   U C'    carried ]
        [ 0   shared     0    ]
    """
    n = len(estimate.x)
    carried = estimate.carried
    shared = innovation.shared
    if len(shared) == 0:
        return np.concatenate([estimate.U, carried], axis=1), alike(innovation.C, estimate.U), n
    measurements = np.where(used, np.concatenate([innovation.UC, shared]), 0.0)
    columns = [_padded(estimate.U, len(shared)), measurements, _padded(carried, len(shared))]
    return np.concatenate(columns, axis=1), None, n + len(used)


def _padded(columns: Array, rows: int) -> Array:
    """Return some columns with so many rows of zeros below them."""
    return np.concatenate([columns, np.zeros((rows, columns.shape[1]))])
