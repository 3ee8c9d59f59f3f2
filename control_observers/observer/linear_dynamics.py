"""One step of a linear observer, with missing measurements, angles and an operating point."""

import copy
from typing import NamedTuple

import numpy as np

from ..model.nonlinear_plant import Params
from ..model.operating_point import OperatingPoint
from ..model.plant import LinearModel
from ..model.signals import Angles
from ..numerics.angles import wrapped_at
from ..numerics.dense import Array, eigenvalues
from ..numerics.staging import named, product, section
from .dynamics import Declare, ObserverDynamics, is_measured
from .equations import Equations

#: The entries that show a state to be a pure angle are whole numbers, to this round-off.
WHOLE_TOLERANCE = 1e-12
#: In current form ``L - A Lf`` is zero, but for round-off of this fraction of its terms.
GAIN_ROUND_OFF = 1e-13


class _FullOrder(NamedTuple):
    """The matrices of a full-order observer, which corrects ``z`` by the innovation ``e``::

        xhat = z + Lf e        z[k+1] = A xhat + B u + L e

    The prediction form has no ``Lf``. The current form has no ``L``, unless noises are correlated.
    """

    #: ``A - I``, or in continuous time ``A``. A sample's change is summed apart from the state, so
    #: that fast sampling keeps its digits.
    A_minus_I: Array
    B: Array
    C: Array
    D: Array
    Lf: Array
    L: Array


class _General(NamedTuple):
    """Those of any other observer, as in `Equations`."""

    F_minus_I: Array
    Gy: Array
    Gu: Array
    M: Array
    N: Array
    C: Array
    D: Array
    from_guess: Array
    from_sensors: Array
    prediction: Array


#: What C code says of each matrix.
MEANINGS = {
    "A_minus_I": "observer.plant.A - I",
    "B": "observer.plant.B",
    "C": "observer.plant.C",
    "D": "observer.plant.D",
    "Lf": "observer.filter_gain",
    "L": "observer.gain, less any A Lf",
    "F_minus_I": "observer.A - I",
    "Gy": "the columns of observer.B for y",
    "Gu": "the columns of observer.B for u",
    "M": "observer.C",
    "N": "the columns of observer.D for y",
    "from_guess": "from the initial estimate to z",
    "from_sensors": "what the first y - D u adds to z",
    "prediction": "from z, y and u to the next y - D u",
}


class LinearDynamics(ObserverDynamics):
    """The `Equations` on deviations from a point, between signals in absolute values.

    A missing measurement is replaced by its prediction, and an angle is moved to the turn nearest
    to that. The prediction is ``C z`` if ``z`` is the estimate. Any other observer keeps it, if it
    is ``live`` or has angles: its state is then ``[z, prediction of y - D u, started]``.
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
        self.direct = bool(equations.N.any())
        self._matrices = _matrices_of(model, equations, live or angles.sensors.size > 0)
        self.keeps_prediction = not equations.holds_estimate and (live or angles.sensors.size > 0)
        self.size = self.order + (len(model.C) + 1 if self.keeps_prediction else 0)
        #: Whether a sample may be the first, whose measurements complete the start.
        self._may_be_first = self.keeps_prediction and model.discrete
        if self.keeps_prediction and not model.discrete:
            self._speed = abs(eigenvalues(equations.F)).max(initial=1.0) + abs(model.A).max()

    def on_columns(self) -> "LinearDynamics":
        """Return it for deviations in a sample after the first, with a column for each case."""
        other = copy.copy(self)
        other.point = self.point.zero_columns()
        other._may_be_first = False
        return other

    def with_constants(self, declare: Declare, point: OperatingPoint) -> "LinearDynamics":
        """Return it with what ``declare`` gives for each matrix, about a declared point."""
        other = copy.copy(self)
        other.point = point
        matrices = self._matrices._asdict().items()
        declared = [declare(label, matrix, MEANINGS[label]) for label, matrix in matrices]
        other._matrices = type(self._matrices)(*declared)
        return other

    def start(self, t: float, guess: Array, y: Array | None, u: Array, params: Params) -> Array:
        """Return the state for a guess. A reduced observer's needs a first ``y`` too."""
        matrices = self._matrices
        x = wrapped_at(guess - self.point.x, self.angles.states)
        if isinstance(matrices, _FullOrder):
            return x
        u = u - self.point.u
        prediction = product(matrices.C, x)
        if y is None and not self._may_be_first:
            z = self.equations.T @ x
            return np.concatenate([z, prediction, [1.0]]) if self.keeps_prediction else z
        z = product(matrices.from_guess, x)
        if y is not None:
            prediction = self._completed(y, u, prediction) - matrices.D @ u
            z = z + matrices.from_sensors @ prediction
        started = [float(y is not None)]
        return np.concatenate([z, prediction, started]) if self.keeps_prediction else z

    def started(self, state: Array, y: Array, u: Array) -> Array:
        """Return the state of a live observer, completed by any first measurements."""
        if not self.keeps_prediction:
            return state
        z = self._deviations(state, y, u)[0]
        return np.concatenate([z, state[self.order : -1], [1.0]])

    def estimate(self, t: float, z: Array, y: Array, u: Array, params: Params) -> Array:
        """Return the estimate."""
        matrices = self._matrices
        if isinstance(matrices, _FullOrder):
            xhat = z + self._correction(z, y, u)[1]
        else:
            z, y, u = self._deviations(z, y, u)
            section("Estimate: xhat = M z + N (y - D u)", z)
            xhat = product(matrices.M, z) + product(matrices.N, y - product(matrices.D, u))
        return self.point.x + named("xhat", xhat, "x")

    def advance(self, t: float, z: Array, y: Array, u: Array, params: Params) -> Array:
        """Return the derivative of the state, or its next value."""
        matrices = self._matrices
        if isinstance(matrices, _General):
            return self._advance_general(matrices, z, y, u)
        change = self.change(z, y, u)
        return z + change if self.model.discrete else change

    def change(self, z: Array, y: Array, u: Array) -> Array:
        """Return a full-order observer's change in a sample, or its rate."""
        matrices = self._matrices
        assert isinstance(matrices, _FullOrder)
        e, correction = self._correction(z, y, u)
        xhat = z + correction
        section("Predict: next prior = A xhat + B u + L e, as a change from this one", xhat)
        change = product(matrices.A_minus_I, xhat) + product(matrices.B, u - self.point.u)
        change = change + product(matrices.L, e)
        return named("change", change + correction, "x") if self.model.discrete else change

    def innovation(self, t: float, z: Array, y: Array, u: Array, params: Params) -> Array:
        """Return each measurement less its prediction."""
        expected = self.prediction(z) + product(self._matrices.D, u - self.point.u)
        return wrapped_at(y - self.point.y - expected, self.angles.sensors)

    def prediction(self, z: Array) -> Array:
        """Return what a live or a full-order observer expects of ``y - D u``, as a deviation."""
        return z[self.order : -1] if self.keeps_prediction else product(self._matrices.C, z)

    def outputs(self, t: float, xhat: Array, u: Array, params: Params) -> Array:
        """Return what the sensors would read."""
        x = xhat - self.point.x
        u = u - self.point.u
        return self.point.y + product(self._matrices.C, x) + product(self._matrices.D, u)

    def prior(self, z: Array) -> Array:
        """Return the estimate before the measurement, as a deviation."""
        matrices = self._matrices
        if isinstance(matrices, _FullOrder):
            return z
        return product(matrices.M, z[: self.order]) + product(matrices.N, self.prediction(z))

    def turned(self, z: Array, turn: Array) -> Array:
        """Return a live state for a plant whose state is larger by ``turn``."""
        if not self.keeps_prediction:
            return z + (turn if self.equations.holds_estimate else self.equations.T @ turn)
        return z + np.vstack([self.equations.T, self.model.C, np.zeros(len(turn))]) @ turn

    def ignores(self, turn: Array, z: Array, u: Array, params: Params) -> bool:
        """Tell whether some whole turns move no state, and only sensors that wrap."""
        unit = turn / abs(turn).max()
        A = self.model.A
        seen = self.model.C @ unit
        whole = np.isin(range(len(seen)), self.angles.sensors) * np.rint(seen)
        moves_nothing = abs(A @ unit - unit) <= WHOLE_TOLERANCE * (1 + abs(A) @ abs(unit))
        return bool(moves_nothing.all() and np.allclose(seen, whole, 0, WHOLE_TOLERANCE))

    def _correction(self, z: Array, y: Array, u: Array) -> tuple[Array, Array]:
        """Return a full-order observer's innovation ``e``, and ``Lf e``."""
        assert isinstance(self._matrices, _FullOrder)
        section("Innovation: e = y - C prior - D u, or zero without a measurement", y)
        innovation = named("innovation", self.innovation(0.0, z, y, u, {}), "y")
        e = named("e", np.where(is_measured(y), innovation, 0.0), "y")
        section("Correct: xhat = prior + Lf e", y)
        return e, named("correction", product(self._matrices.Lf, e), "x")

    def _advance_general(self, matrices: _General, state: Array, y: Array, u: Array) -> Array:
        z, y, u = self._deviations(state, y, u)
        section("Predict: next z = F z + Gy y + Gu u, as a change from this one", state)
        change = product(matrices.F_minus_I, z) + product(matrices.Gy, y) + product(matrices.Gu, u)
        following = z + named("change", change) if self.model.discrete else change
        if not self.keeps_prediction:
            return following
        if self.model.discrete:
            section("What the model expects of the next y - D u", state)
            prediction = product(matrices.prediction, np.concatenate([z, y, u]))
            started = [1.0] if self._may_be_first else state[-1:]
            return np.concatenate([following, named("expected", prediction, "y"), started])
        # The prediction moves as the model says, and is drawn to the measurements.
        model = self.model
        xhat = self.equations.estimate(z, y, u)
        innovation = y - model.D @ u - self.prediction(state)
        rate = model.C @ (model.A @ xhat + model.B @ u) + self._speed * innovation
        return np.concatenate([following, rate, [0.0]])

    def _deviations(self, state: Array, y: Array, u: Array) -> tuple[Array, Array, Array]:
        """Return the ``z``, ``y`` and ``u`` that the general equations take."""
        matrices = self._matrices
        assert isinstance(matrices, _General)
        z = state[: self.order]
        u = u - self.point.u
        if not self.keeps_prediction:
            return z, y - self.point.y, u
        section("A missing measurement is replaced by its prediction", y)
        y = named("completed", self._completed(y, u, self.prediction(state)), "y")
        if self._may_be_first:
            section("The first measurements complete the initial state", y)
            first = product(matrices.from_sensors, y - product(matrices.D, u))
            z = named("completed_z", z + np.where(state[-1] > 0, 0.0, first))
        return z, y, u

    def _completed(self, y: Array, u: Array, prediction: Array) -> Array:
        """Return the measurements as deviations, with no gap and no jump of an angle."""
        expected = prediction + product(self._matrices.D, u)
        y = np.where(is_measured(y), y - self.point.y, expected)
        if self.angles.sensors.size:
            y = expected + wrapped_at(y - expected, self.angles.sensors)
        return y


def _matrices_of(model: LinearModel, equations: Equations, predicts: bool) -> _FullOrder | _General:
    F, Gy, Gu, _, M, N, D = equations
    shift = model.discrete * np.eye(len(F))
    if equations.holds_estimate:
        L = Gy - model.A @ N
        L = np.where(abs(L) <= GAIN_ROUND_OFF * (abs(model.A) @ abs(N)), 0.0, L)
        return _FullOrder(model.A - shift, model.B, model.C, D, N, L)
    prediction = equations.prediction_map(model) if predicts else np.zeros(0)
    return _General(F - shift, Gy, Gu, M, N, model.C, D, *equations.start_maps(model.C), prediction)
