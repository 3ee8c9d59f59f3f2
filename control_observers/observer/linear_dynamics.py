"""One step of a linear observer, with missing readings, angles and an operating point."""

from typing import Any

import numpy as np

from ..model.nonlinear_plant import Params
from ..model.operating_point import OperatingPoint
from ..model.plant import LinearModel
from ..model.signals import Angles
from ..numerics.angles import wrapped_at
from ..numerics.dense import Array, eigenvalues
from ..numerics.staging import product
from .dynamics import ObserverDynamics
from .equations import Equations

#: The entries that show a state to be a pure angle are whole numbers, to this round-off.
WHOLE_TOLERANCE = 1e-12


class LinearDynamics(ObserverDynamics):
    """The `Equations` on deviations from a point, between signals in absolute values.

    A missing reading is replaced by its prediction, and an angle is moved to the turn nearest to
    that. The prediction is ``C z`` if ``z`` is the estimate. Otherwise it is kept, so the state
    is ``[z, prediction of y - D u, started]``. It always is in a ``live`` observer.
    """

    def __init__(
        self,
        model: LinearModel,
        equations: Equations,
        point: OperatingPoint,
        angles: Angles,
        live: bool,
    ) -> None:
        self.model = model
        self.equations = equations
        self.point = point
        self.angles = angles
        self.order = len(equations.F)
        p = len(model.sensors)
        self.direct = bool(equations.N.any())
        self._holds_estimate = equations.holds_estimate
        self.keeps_prediction = live or (angles.sensors.size > 0 and not self._holds_estimate)
        self.size = self.order + (p + 1 if self.keeps_prediction else 0)
        self._from_guess, self._from_sensors = equations.start_maps(model.C)
        self._starts_from_sensors = model.discrete and self._from_sensors.any()
        # A sample's change is summed apart from the state, so that fast sampling keeps its digits.
        self._change = equations._replace(F=equations.F - model.discrete * np.eye(self.order))
        if self.keeps_prediction and model.discrete:
            self._prediction = equations.prediction_map(model)
        elif self.keeps_prediction:
            self._speed = abs(eigenvalues(equations.F)).max(initial=1.0) + abs(model.A).max()

    def start(self, t: float, guess: Array, y: Array | None, u: Array, params: Params) -> Array:
        """Return the state for a guess. A reduced observer's needs a first ``y`` too."""
        x = wrapped_at(guess - self.point.x, self.angles.states)
        u = u - self.point.u
        prediction = product(self.model.C, x)
        if y is None and not (self.keeps_prediction and self.model.discrete):
            z = self.equations.T @ x
            return np.concatenate([z, prediction, [1.0]]) if self.keeps_prediction else z
        z = product(self._from_guess, x)
        if y is not None:
            prediction = self._completed(y, u, prediction) - self.model.D @ u
            z = z + self._from_sensors @ prediction
        started = [float(y is not None)]
        return np.concatenate([z, prediction, started]) if self.keeps_prediction else z

    def prior(self, z: Array) -> Array:
        """Return the estimate before the measurement, as a deviation."""
        if self._holds_estimate:
            return z[: self.order]
        return self.equations.M @ z[: self.order] + self.equations.N @ z[self.order : -1]

    def turned(self, z: Array, turn: Array) -> Array:
        """Return a live state for a plant whose state is larger by ``turn``."""
        return z + np.concatenate([self.equations.T @ turn, self.model.C @ turn, [0.0]])

    def ignores(self, turn: Array, z: Array, u: Array, params: Params) -> bool:
        """Tell whether some whole turns move no state, and only sensors that wrap."""
        unit = turn / abs(turn).max()
        A = self.model.A
        seen = self.model.C @ unit
        whole = np.isin(range(len(seen)), self.angles.sensors) * np.rint(seen)
        moves_nothing = abs(A @ unit - unit) <= WHOLE_TOLERANCE * (1 + abs(A) @ abs(unit))
        return bool(moves_nothing.all() and np.allclose(seen, whole, 0, WHOLE_TOLERANCE))

    def started(self, state: Array, y: Array, u: Array) -> Array:
        """Return the state of a live observer, completed by any first readings."""
        z = self._deviations(state, y, u)[0]
        return np.concatenate([z, state[self.order : -1], [1.0]])

    def advance(self, t: float, z: Array, y: Array, u: Array, params: Params) -> Array:
        """Return the derivative of the state, or its next value."""
        state = z
        z, y, u = self._deviations(state, y, u)
        change = self._change.advance(z, y, u)
        following = z + change if self.model.discrete else change
        if not self.keeps_prediction:
            return following
        if self.model.discrete:
            prediction = product(self._prediction, np.concatenate([z, y, u]))
            return np.concatenate([following, prediction, [1.0]])
        # The prediction moves as the model says, and is drawn to the readings.
        model = self.model
        xhat = self.equations.estimate(z, y, u)
        innovation = y - model.D @ u - state[self.order : -1]
        rate = model.C @ (model.A @ xhat + model.B @ u) + self._speed * innovation
        return np.concatenate([following, rate, [0.0]])

    def usual_advance(self, state: Array, y: Array, u: Array) -> Array:
        """Do as `advance` for matrices of deviations, in a live sample that is not the first.

        No reading is missing, and none is an angle.
        """
        z = state[: self.order]
        prediction = self._prediction @ np.vstack([z, y, u])
        return np.vstack([self.equations.advance(z, y, u), prediction, state[-1]])

    def estimate(self, t: float, z: Array, y: Array, u: Array, params: Params) -> Array:
        """Return the estimate."""
        return self.point.x + self.equations.estimate(*self._deviations(z, y, u))

    def outputs(self, t: float, xhat: Array, u: Array, params: Params) -> Array:
        """Return what the sensors would read."""
        x = xhat - self.point.x
        u = u - self.point.u
        return self.point.y + self.model.C @ x + self.model.D @ u

    def _deviations(self, state: Array, y: Array, u: Array) -> tuple[Array, Array, Array]:
        """Return the ``z``, ``y`` and ``u`` that the equations take."""
        z = state[: self.order]
        u = u - self.point.u
        if not self.keeps_prediction:
            if not self._holds_estimate:
                return z, y - self.point.y, u
            return z, self._completed(y, u, product(self.model.C, z)), u
        y = self._completed(y, u, state[self.order : -1])
        if self._starts_from_sensors:
            first: Any = product(self._from_sensors, y - self.model.D @ u)
            z = z + np.where(state[-1] > 0, 0.0, first)
        return z, y, u

    def _completed(self, y: Array, u: Array, prediction: Array) -> Array:
        """Return the readings as deviations, with no gap and no jump of an angle."""
        y = y - self.point.y
        expected = prediction + self.model.D @ u
        y = np.where(y == y, y, expected)
        if self.angles.sensors.size:
            y = expected + wrapped_at(y - expected, self.angles.sensors)
        return y
