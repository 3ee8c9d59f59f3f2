"""The constant-gain nonlinear observer: the plant's equations, corrected by the output error."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from control import ControlDimension, NonlinearIOSystem
from numpy.typing import ArrayLike

from ..arguments.values import as_matrix
from ..errors import warn
from ..model.angle_units import as_angles
from ..model.nonlinear_plant import NonlinearModel, Params, as_model, evaluate, is_function
from ..model.operating_point import OperatingPoint
from ..model.signals import Angles, estimate_labels, indexed
from ..model.systems import common_timebase
from ..numerics.angles import wrapped_at
from ..numerics.dense import Array, eigenvalues
from ..numerics.staging import is_numeric, named, section
from ..observer.dynamics import Declare, ObserverDynamics, is_measured
from ..observer.linear import Observer
from ..observer.nonlinear import NonlinearObserver
from ..observer.parts import parts_of
from ..observer.quantizer import as_quantizer
from ..symbolic.libraries import UntraceableError

#: The tolerance of a replay with a quantizer. Each switch costs steps, and the sensor is coarser.
QUANTIZED_TOLERANCE = 1e-6


def nonlinear_observer(
    sys: NonlinearIOSystem,
    gain: ArrayLike | Observer | Callable[[float, Array, Array], ArrayLike],
    *,
    dt: float | None = None,
    quantizer: ArrayLike | Callable[[Array], ArrayLike] | None = None,
    angles: Any = None,
    sensors: Any = None,
    unknown_inputs: Any = None,
    name: str | None = None,
) -> NonlinearObserver:
    """Build a constant-gain or gain-scheduled observer for a nonlinear plant.

    For the plant ``dx/dt = f(x, u)``, ``y = h(x, u)``, this is the nonlinear form of the Luenberger
    observer, with linear output injection::

        dxhat/dt = f(xhat, u) + L (y - h(xhat, u))      (xhat[k+1] in discrete time)

    Convergence is only local: it holds near the points where ``A - L C`` is stable, with ``A`` and
    ``C`` the Jacobians of ``f`` and ``h``.

    Parameters
    ----------
    sys : NonlinearIOSystem
        The plant, continuous or discrete.
    gain : array_like, callable or Observer
        ``L``: a matrix, a function of ``(t, xhat, u)``, or a full-order observer designed on
        ``sys.linearize(...)``, whose sensors, known inputs and form are kept.
    dt : float, optional
        The sample period, for a discrete observer of a continuous plant: ``f`` is then its flow
        over one sample, with the input held, and ``L`` a discrete gain. By default that of `gain`,
        if it is a discrete observer.
    quantizer : float, list, 'sign' or callable, optional
        What the sensors do to the output: round it to the nearest multiple of a step (one for
        each sensor if a list), give its sign, or apply a non-decreasing function to each entry.
        The innovation is zero while the predicted output is in the measured cell.
    angles : str or list, optional
        The labels of the states and sensors that wrap, in radians.
    sensors : str, int or list, optional
        The labels or indices of the outputs that are measured. By default, all.
    unknown_inputs : str, int or list, optional
        Inputs of `sys` that the observer is not given, such as a load. It takes them as zero.
    name : str, optional
        The name of the system.

    Returns
    -------
    NonlinearObserver
        A nonlinear system from ``[y, u]`` to ``xhat``.

    See Also
    --------
    extended_kalman_observer : Compute the gain along the estimate, from the noise covariances.
    full_order_observer, kalman_observer : Design `gain` on the linearised plant.
    observer_response : Run the observer over a log.

    Notes
    -----
    If `gain` is a discrete observer in current form, with the state matrix ``A`` in its plant and
    the gains ``L`` and ``Lf``, the nonlinear observer is in current form too::

        nu[k]   = y[k] - h(z[k], u[k])
        xhat[k] = z[k] + Lf nu[k]
        z[k+1]  = f(xhat[k], u[k]) + (L - A Lf) nu[k]

    The last term is zero unless the design had correlated process and sensor noise.

    Examples
    --------
    >>> plant = ct.nlsys(lambda t, x, u, params: u - x**3, states=1, inputs=1, outputs=1)
    >>> co.nonlinear_observer(plant, 5).dynamics(0, [1], [2, 0])
    array([4.])
    """
    model = as_model(sys, sensors, unknown_inputs).sampled(dt)
    filter_gain = None
    if isinstance(gain, Observer):
        linear = parts_of(gain).model
        if sensors is None:
            sensors = linear.sensors.find_in(sys.output_labels, "output")
        if unknown_inputs is None and linear.inputs.total == sys.ninputs:
            unknown_inputs = linear.inputs.left_of(sys.input_labels)
        if dt is None and not model.dt and linear.dt and linear.dt is not True:
            dt = linear.dt
        model = as_model(sys, sensors, unknown_inputs).sampled(dt)
        gain, filter_gain = _gains_of(gain, model)
    elif not is_function(gain):
        gain = as_matrix(gain, "gain", model.states, model.sensors.labels, "states by sensors")
        _warn_of_a_continuous_gain(model, gain)
    dynamics = _Corrected(model, gain, filter_gain, quantizer, as_angles(angles, model).as_lists())
    states = indexed("z", len(model.states)) if dynamics.direct else estimate_labels(model.states)
    return NonlinearObserver(model, dynamics, states, name)


class _Corrected(ObserverDynamics):
    kind = "corrected"

    def __init__(
        self,
        model: NonlinearModel,
        gain: Any,
        filter_gain: Array | None,
        quantizer: Any,
        angles: Any = None,
    ) -> None:
        self.angles = Angles.stored(angles)
        self.model = model
        self.gain = gain
        self.filter_gain = filter_gain
        self.quantizer = as_quantizer(quantizer, len(model.sensors))
        self.direct = filter_gain is not None
        if self.quantizer:
            self.tolerance = QUANTIZED_TOLERANCE

    def settings(self) -> dict[str, Any]:
        quantizer = None if self.quantizer is None else self.quantizer.argument()
        return {
            "gain": self.gain,
            "filter_gain": self.filter_gain,
            "quantizer": quantizer,
            "angles": self.angles.as_lists(),
        }

    def with_constants(self, declare: Declare, point: OperatingPoint) -> ObserverDynamics:
        other = copy.copy(self)
        if not callable(self.gain):
            other.gain = declare("L", self.gain, "the gain after the plant's update")
        if self.filter_gain is not None:
            other.filter_gain = declare("Lf", self.filter_gain, "the gain before it")
        return other

    def advance(self, t: float, z: Array, y: Array, u: Array, params: Params) -> Array:
        residual = self._residual(t, z, y, u, params)
        xhat = self._corrected(z, residual)
        section("Predict: next prior = f(xhat, u) + L e. A continuous f is integrated.", xhat)
        gain = self.gain
        if callable(gain):
            gain = evaluate(gain, "The gain function", (len(z), len(y)), t, z, u)
        return self.model.f(t, xhat, u, params) + gain @ residual

    def estimate(self, t: float, z: Array, y: Array, u: Array, params: Params) -> Array:
        if self.filter_gain is None:
            return z
        return self._corrected(z, self._residual(t, z, y, u, params))

    def _corrected(self, z: Array, residual: Array) -> Array:
        if self.filter_gain is None:
            return z
        section("Correct: xhat = prior + Lf e", z)
        return named("xhat", z + self.filter_gain @ residual, "x")

    def _residual(self, t: float, z: Array, y: Array, u: Array, params: Params) -> Array:
        if self.quantizer and not (is_numeric(z) or self.model.dt):
            raise UntraceableError("a continuous observer with a quantizer has no trace")
        section("Innovation: e = y - h(prior, u), or zero without a measurement", z)
        present = is_measured(y)
        expected = np.where(present, self.model.h(t, z, u, params, present), 0)
        if self.angles.sensors.size:
            y = expected + wrapped_at(y - expected, self.angles.sensors)
        y = np.where(present, y, expected)
        if self.quantizer is None:
            return named("e", y - expected, "y")
        residual = self.quantizer.residual(t, y, expected, not self.model.dt)
        return named("e", np.where(present, residual, 0.0), "y")


def _warn_of_a_continuous_gain(model: NonlinearModel, L: Array) -> None:
    """Warn of a gain that suits the plant at zero, but not the plant as sampled."""
    if not model.is_sampled:
        return
    try:
        linear = model.unsampled.for_probing().linearised(
            np.zeros(len(L)), np.zeros(len(model.inputs))
        )
    except ValueError:
        return
    is_stable = eigenvalues(linear.A - L @ linear.C).real.max() < 0
    if is_stable and abs(eigenvalues(linear.sampled(model.dt).A - L @ linear.C)).max() > 1:
        warn(
            "gain looks like a continuous observer's: with dt it is unstable near zero. Design it "
            f"with discrete_observer(sys.linearize(...), s_poles=..., dt={model.dt:g})."
        )


def _gains_of(observer: Observer, model: NonlinearModel) -> tuple[Array, Array | None]:
    """Return the gain that acts after the plant's update, and the one before it, if any."""
    linear, equations, design, _ = parts_of(observer)
    if not equations.holds_estimate:
        raise ValueError(
            "gain must be a full-order observer whose state is the estimate, and this is a "
            f"{design.kind} observer. Use full_order_observer or kalman_observer."
        )
    if model.is_sampled and not linear.dt:
        raise ValueError(
            "With dt, gain must be a discrete observer, and this one is continuous. Design it "
            f"with discrete_observer or kalman_observer, and dt={model.dt:g}."
        )
    common_timebase(model.dt, linear.dt)
    if equations.Gy.shape != (len(model.states), len(model.sensors)):
        raise ControlDimension(
            f"gain was designed for {equations.Gy.shape} states and sensors, but sys has "
            f"{(len(model.states), len(model.sensors))}. Design it on sys.linearize(...)."
        )
    if not equations.N.any():
        return equations.Gy.copy(), None
    return equations.Gy - linear.A @ equations.N, equations.N.copy()
