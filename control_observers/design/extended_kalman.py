"""The extended Kalman filter as a system that carries its covariance."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from control import NonlinearIOSystem
from numpy.typing import ArrayLike

from ..arguments.labels import Labels
from ..arguments.values import as_covariance
from ..model.angle_units import as_angles
from ..model.linearised import NoisyModel, nonlinear_noise_roles, require_noise_on_the_state
from ..model.nonlinear_plant import NonlinearModel, Params
from ..model.operating_point import OperatingPoint
from ..model.signals import Angles, estimate_labels, state_spellings
from ..numerics.angles import NO_ANGLES, wrapped_at
from ..numerics.dense import Array, symmetric
from ..numerics.filtering.estimate import Estimate
from ..numerics.filtering.square_root import gram, root
from ..numerics.filtering.step import Filter
from ..numerics.filtering.transforms import Extended, SensorNoise
from ..numerics.riccati.equation import divide_by_covariance
from ..numerics.staging import is_numeric
from ..observer.dynamics import Declare, ObserverDynamics
from ..observer.nonlinear import NonlinearObserver
from .gains.steady_state import linearised_steady_state, require_noisy_sensors


def extended_kalman_observer(
    sys: NonlinearIOSystem,
    QN: ArrayLike,
    RN: ArrayLike,
    *,
    dt: float | None = None,
    G: ArrayLike | None = None,
    P0: ArrayLike | None = None,
    jacobians: Any = None,
    angles: Any = None,
    noise_inputs: Any = None,
    sensors: Any = None,
    unknown_inputs: Any = None,
    name: str | None = None,
) -> NonlinearObserver:
    """Build the extended Kalman filter (EKF) of a nonlinear plant, as a system.

    The plant has white process noise ``w`` and white sensor noise ``v``::

        dx/dt = f(x, u) + G w           (x[k+1] in discrete time)
        y     = h(x, u) + v

    The EKF is the Kalman filter of the plant linearised along the estimate, so it converges only
    locally. Let ``A`` and ``C`` be the Jacobians of ``f`` and ``h``, ``Q = G QN G'`` and
    ``R = RN``. In continuous time this is the extended Kalman-Bucy filter::

        L        = P C' R^-1
        dxhat/dt = f(xhat, u) + L (y - h(xhat, u))
        dP/dt    = A P + P A' + Q - L R L'

    In discrete time it is in prediction form: ``xhat[k]`` uses measurements up to ``y[k-1]``. ``C``
    is taken at ``xhat[k]``, and ``A`` at the filtered estimate ``xf``::

        Lf        = P[k] C' (C P[k] C' + R)^-1
        xf        = xhat[k] + Lf (y[k] - h(xhat[k], u[k]))
        xhat[k+1] = f(xf, u[k])
        P[k+1]    = A (I - Lf C) P[k] A' + Q

    The result is a system to connect and simulate. To filter a log, use `kalman_response`.

    Parameters
    ----------
    sys : NonlinearIOSystem
        The plant, continuous or discrete.
    QN, RN : array_like
        The process and sensor noise, as in `kalman_observer`.
    dt : float, optional
        The sample period, for a discrete observer of a continuous plant with its input held. `QN`
        is then still a spectral density, and `RN` the covariance of one sample.
    G : array_like, optional
        How the process noise enters. By default as the input does: the Jacobian in ``u``.
    P0 : array_like, optional
        The initial covariance. By default, the steady state of the linearisation at the
        initial estimate.
    jacobians : pair of callables, optional
        The Jacobians in ``x`` of the update and output functions, each a function of
        ``(t, x, u, params)``. One that is None is computed for you.
    angles : str or list, optional
        The labels of the states and sensors that wrap, in radians.
    noise_inputs : str, int or list, optional
        Inputs of `sys` that are the noise ``w``, in place of `G`. The observer does not
        take them.
    sensors : str, int or list, optional
        The labels or indices of the outputs that are measured. By default, all.
    unknown_inputs : str, int or list, optional
        Inputs of `sys` that the observer is not given, such as a load. It takes them as zero.
    name : str, optional
        The name of the system.

    Returns
    -------
    NonlinearObserver
        Its state is the estimate and then the covariance, row by row.

    See Also
    --------
    kalman_response : Run the extended or unscented Kalman filter (UKF) over a log.
    kalman_stepper : Run either filter one sample at a time.
    nonlinear_observer : A nonlinear observer with a constant gain, and no covariance to carry.
    kalman_observer : The steady-state filter of a linear plant.

    References
    ----------
    A. H. Jazwinski, "Stochastic Processes and Filtering Theory", Academic Press, 1970.

    Examples
    --------
    >>> plant = ct.nlsys(lambda t, x, u, params: u - x**3, states=1, inputs=1, outputs=1)
    >>> co.extended_kalman_observer(plant, QN=1, RN=0.1, P0=4).initial_state(2)
    array([2., 4.])
    """
    model, positions, noises = nonlinear_noise_roles(sys, G, sensors, noise_inputs, unknown_inputs)
    require_noise_on_the_state(model, positions)
    model = model.sampled(dt)
    wrapping = as_angles(angles, model).as_lists()
    dynamics = _Extended(model, QN, RN, G, P0, jacobians, wrapping, positions, noises)
    n = len(model.states)
    dynamics.noisy.warn_if_noise_is_lost(0.0, np.zeros(n), np.zeros(len(model.inputs)))
    states = estimate_labels(model.states) + [f"P[{i},{j}]" for i, j in np.ndindex(n, n)]
    return NonlinearObserver(model, dynamics, states, name)


class _Extended(ObserverDynamics):
    kind = "extended"

    def __init__(
        self,
        model: NonlinearModel,
        QN: Any,
        RN: Any,
        G: Any,
        P0: Any,
        jacobians: Any,
        angles: Any = None,
        noise_inputs: list[int] | None = None,
        noises: Labels = (),
    ) -> None:
        self.model = model
        self.angles = Angles.stored(angles)
        self.n = len(model.states)
        self.noisy = NoisyModel(
            model.unsampled, QN, RN, G, jacobians, self.angles, noise_inputs, noises
        )
        self.noises = list(noises)
        self.noisy.precision = model.precision
        require_noisy_sensors(self.noisy.R, bool(model.dt))
        self._sensor_noise = SensorNoise.of(root(self.noisy.R))
        if isinstance(P0, str):
            raise ValueError(
                "A system's state cannot hold an infinite covariance, so P0 must be numbers. For "
                "P0='diffuse' use kalman_response or kalman_stepper."
            )
        self.P0 = (
            None if P0 is None else as_covariance(P0, "P0", state_spellings(model.states), "state")
        )

    def settings(self) -> dict[str, Any]:
        noisy = self.noisy
        model = {"QN": noisy.Q, "RN": noisy.R, "G": noisy.G, "jacobians": noisy.jacobians}
        return model | {
            "P0": self.P0,
            "angles": self.angles.as_lists(),
            "noise_inputs": noisy.noise_inputs,
            "noises": self.noises,
        }

    def with_constants(self, declare: Declare, point: OperatingPoint) -> ObserverDynamics:
        other = copy.copy(self)
        Q_root = declare("QN_root", self.noisy.Q_root, "QN = QN_root' QN_root")
        other.noisy = self.noisy.using(Q_root=Q_root)
        r, shared = self._sensor_noise
        other._sensor_noise = SensorNoise(
            declare("RN_sigma", r, "the square root of each variance in a diagonal RN"),
            declare("RN_root", shared, "RN = RN_root' RN_root"),
        )
        return other

    def start(self, t: float, guess: Array, y: Array | None, u: Array, params: Params) -> Array:
        P = self.P0
        if P is None:
            period = self.model.dt if self.model.is_sampled else None
            P = linearised_steady_state(self.noisy.using(params=params), t, guess, u, period)
        return np.concatenate([guess, P.ravel()])

    def advance(self, t: float, z: Array, y: Array, u: Array, params: Params) -> Array:
        x = z[: self.n]
        P = symmetric(z[self.n :].reshape(self.n, self.n))
        step = self._sample if self.model.dt else self._rates
        x, P = step(self.noisy.using(params=params), t, x, P, y, u)
        return np.concatenate([x, P.ravel()])

    def _sample(
        self, noisy: NoisyModel, t: float, x: Array, P: Array, y: Array, u: Array
    ) -> tuple[Array, Array]:
        """Correct and then predict. A system's state may not jump, so its angles do not wrap."""
        model = self.model
        never_vast = np.full(self.n, np.inf)
        plant = Extended(noisy, model.integrator(x) if model.is_sampled else None)
        step = Filter(
            plant,
            NO_ANGLES,
            self.angles.sensors,
            never_vast,
            precision=model.precision,
            ordinary=True,
        )
        prior = Estimate(x, root(P, model.precision), np.zeros(len(y)))
        noise = self._sensor_noise
        correction = step.correct(prior, t, y, u, noise)
        # An exact sensor that tells nothing new gets no gain.
        while is_numeric(x) and correction.redundant.any():
            y = np.where(np.arange(len(y)) == correction.redundant.argmax(), np.nan, y)
            correction = step.correct(prior, t, y, u, noise)
        following = step.predict(correction.estimate, t, float(model.dt), u)
        return np.where(correction.redundant.any(), np.nan, following.x), gram(following.U)

    def _rates(
        self, noisy: NoisyModel, t: float, x: Array, P: Array, y: Array, u: Array
    ) -> tuple[Array, Array]:
        # Symbols stand for a replay or a simulation, in which no reading is missing.
        present = y == y if is_numeric(y) else np.ones(len(y), bool)
        sigma = np.sqrt(abs(P.diagonal()))
        R = noisy.R[present][:, present]
        h, C = noisy.output(t, x, u, sigma, present)
        f, A, W = noisy.update(t, x, u, sigma)
        innovation = wrapped_at(y - h, self.angles.sensors)[present]
        C = C[present]
        # Extended Kalman-Bucy filter, with L = P C' R^-1.
        L = P @ C.T @ divide_by_covariance(np.eye(len(R)), R) if len(R) else C.T
        x_dot = f + L @ innovation
        P_dot = A @ P + P @ A.T - L @ R @ L.T + gram(W)
        return x_dot, symmetric(P_dot)

    def estimate(self, t: float, z: Array, y: Array, u: Array, params: Params) -> Array:
        return z[: self.n]

    def covariances(self, states: Array) -> Array:
        return states[:, self.n :].reshape(-1, self.n, self.n)
