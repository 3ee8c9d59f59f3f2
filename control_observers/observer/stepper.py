"""Run a discrete observer one sample at a time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arguments.values import as_sample, as_vector
from ..display.text import listing
from ..model.operating_point import OperatingPoint
from ..model.plant import LinearModel
from ..model.signals import Angles
from ..numerics.dense import Array
from .dynamics import ObserverDynamics
from .equations import Equations
from .linear_dynamics import LinearDynamics

_FLOAT = np.dtype(float)


class Stepper:
    """A discrete observer that runs one sample at a time, made by `Observer.stepper`.

    In each sample of a real-time loop, call `correct` with the measurement ``y[k]``, and then
    `predict` with the input ``u[k]`` that was really applied. In the notation of `Observer`::

        correct:    xhat[k] = M z[k] + N (y[k] - D u[k])
        predict:    z[k+1]  = F z[k] + Gy y[k] + Gu u[k]

    A missing measurement is replaced by its prediction, so a sensor with no reading, or a sample
    with no call of `correct`, advances on the model. A call that is refused leaves the state as it
    was.

    See Also
    --------
    kalman_stepper : The same two calls for a time-varying Kalman filter.
    ControllerStepper : Run a whole controller one sample at a time.
    observer_response : Run an observer over a whole log.
    export_c : The same step in C.
    """

    def __init__(
        self,
        model: LinearModel,
        equations: Equations,
        estimates: Sequence[str],
        initial_estimate: Any,
    ) -> None:
        equations = Equations(*(matrix.copy() for matrix in equations))
        point = OperatingPoint.of(None, model)
        angles = Angles.stored(None)
        self._dynamics = dynamics = LinearDynamics(model, equations, point, angles, live=True)
        self._plant = model
        self._estimates = list(estimates)
        self._needs_input = bool((equations.N @ equations.D).any())
        # A sample with every measurement is two products with the one vector ``[state, y, u]``.
        size = dynamics.size
        p, m = model.D.shape
        self._signals = np.zeros(size + p + m)
        self._shapes = ((p,), (m,))
        self._state_at = slice(size)
        self._y_at = slice(size, size + p)
        self._u_at = slice(size + p, None)
        self._xhat_at = slice(model.nstates)
        linear = dynamics.on_columns()
        z, y, u = np.split(np.eye(size + p + m), [size, size + p])
        xhat = linear.estimate(0.0, z, y, u, {})
        self._correct = np.vstack([xhat, linear.innovation(0.0, z, y, u, {})])
        self._advance = linear.advance(0.0, z, y, u, {})
        self.reset(initial_estimate)

    @property
    def innovation(self) -> Array:
        """Each measurement of the latest `correct` less its prediction; NaN where there was none.

        If the plant has feedthrough, it needs the ``u`` of `correct`; without, the latest counts.
        """
        return self._corrected[self._xhat_at.stop :].copy()

    @property
    def missing(self) -> Array:
        """For each sensor, how many samples in a row have had no measurement of it."""
        if not self._measured:
            return np.zeros(self._shapes[0], int) + self._missing
        return np.where(np.isnan(self._signals[self._y_at]), self._missing + 1, 0)

    def reset(self, initial_estimate: ArrayLike = 0) -> None:
        """Start again.

        Parameters
        ----------
        initial_estimate : array_like, optional
            The guess of the state before the next measurement.
        """
        labels = [self._estimates, self._plant.states]
        guess = as_vector(initial_estimate, "initial_estimate", labels, "state")
        self._signals[:] = 0
        self._signals[self._state_at] = self._dynamics.start(
            0.0, guess, None, self._signals[self._u_at], {}
        )
        self._first = True
        self._measured = False
        self._complete = False
        #: The estimate and the innovation of the latest `correct`.
        self._corrected = np.full(len(self._correct), np.nan)
        self._missing: Array | int = 0  #: before this sample

    def correct(self, y: ArrayLike, u: ArrayLike | None = None) -> Array:
        """Take this sample's measurement, and return the estimate for this sample.

        Parameters
        ----------
        y : array_like
            One value for each sensor, in order or by label. NaN, or a label that is absent, is
            no reading.
        u : array_like, optional
            The input acting while `y` was measured. Needed only where the plant has
            feedthrough and the estimate uses `y` at once (current and reduced forms).

        Returns
        -------
        ndarray
        """
        signals = self._signals
        reading = y
        complete = is_plain(y, self._shapes[0])
        if not complete:
            reading = as_sample(y, "y", self._plant.sensors.labels, "sensor", gaps=True)
            complete = not np.isnan(reading).any()
        if u is not None or self._needs_input:
            signals[self._u_at] = self._input(u)
        signals[self._y_at] = reading
        self._measured = True
        self._complete = complete
        if complete and not self._first:
            self._corrected = self._correct.dot(signals)
            return self._corrected[self._xhat_at]
        state, y, u = self._parts()
        state[:] = self._dynamics.started(state, y, u)
        self._first = False
        xhat = self._dynamics.estimate(0.0, state, y, u, {})
        self._corrected = np.append(xhat, self._dynamics.innovation(0.0, state, y, u, {}))
        return xhat

    def predict(self, u: ArrayLike | None = None) -> None:
        """Advance to the next sample.

        Parameters
        ----------
        u : array_like
            The input really applied, after any saturation. Omit it if the plant has none.
        """
        signals = self._signals
        signals[self._u_at] = self._input(u)
        if self._complete:
            signals[self._state_at] = self._advance.dot(signals)
            self._missing = 0
        else:
            if not self._measured:
                signals[self._y_at] = np.nan
            signals[self._state_at] = self._dynamics.advance(0.0, *self._parts(), {})
            self._missing = np.where(np.isnan(signals[self._y_at]), self._missing + 1, 0)
            self._first = False
        self._measured = self._complete = False

    def __repr__(self) -> str:
        model = self._plant
        taken = listing([*model.sensors.labels, *model.inputs.labels])
        return f"<Stepper from {taken} to {listing(self._estimates)}, dt={model.dt}>"

    def __setstate__(self, fields: dict[str, Any]) -> None:
        # Only the design and the progress are read, so that a stepper of any release opens.
        Stepper.__init__(
            self, fields["_plant"], fields["_dynamics"].equations, fields["_estimates"], 0
        )
        signals = fields["_signals"]
        is_longer = len(signals) > len(self._signals)
        self._signals[:] = without_prediction(self._dynamics, signals) if is_longer else signals
        for name in ("_first", "_measured", "_complete", "_corrected", "_missing"):
            setattr(self, name, fields.get(name, getattr(self, name)))

    def _parts(self) -> tuple[Array, Array, Array]:
        signals = self._signals
        return signals[self._state_at], signals[self._y_at], signals[self._u_at]

    def _input(self, u: Any) -> Any:
        if is_plain(u, self._shapes[1]):
            return u
        if u is None and self._plant.inputs:
            raise ValueError("u is needed here: this step of the observer depends on the input.")
        return 0 if u is None else as_sample(u, "u", self._plant.inputs.labels, "input")


def without_prediction(dynamics: ObserverDynamics, stored: Any) -> Any:
    """Drop what followed a full-order observer's ``z`` up to format 3: ``C z``, and a flag."""
    if stored is None or not isinstance(dynamics, LinearDynamics) or dynamics.keeps_prediction:
        return stored
    return np.delete(stored, slice(dynamics.order, dynamics.order + len(dynamics.model.C) + 1))


def is_plain(value: Any, shape: tuple[int]) -> bool:
    """Tell, quickly, whether a sample is finite floats of the right shape and needs no checks."""
    kind = type(value)
    if kind is np.ndarray:
        return value.shape == shape and value.dtype is _FLOAT and math.isfinite(sum(value.tolist()))
    if kind is float or kind is np.float64 or kind is int:
        return (shape[0] == 1 or value == 0) and math.isfinite(value)
    if kind is list or kind is tuple:
        plain = len(value) == shape[0] and all(isinstance(item, float) for item in value)
        return plain and math.isfinite(sum(value))
    return False
