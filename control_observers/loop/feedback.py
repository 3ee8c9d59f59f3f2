"""Any true plant and any controller, joined at one instant. The arrays hold numbers or symbols."""

from typing import Any, NamedTuple

import numpy as np

from ..controller.step import Action, Sample, State
from ..errors import warn
from ..model.nonlinear_plant import Params
from ..model.operating_point import as_guess
from ..model.plant import LinearModel
from ..numerics.angles import wrapped_at
from ..numerics.dense import Array, split
from ..observer.linear_dynamics import LinearDynamics
from .hold import HeldPlant
from .setup import Setup

#: A start is bumpless if its first input is the one asked for, to these tolerances.
BUMPLESS_RTOL = 1e-6
BUMPLESS_ATOL = 1e-9


class Outside(NamedTuple):
    """The exogenous inputs of the loop at one time."""

    r: Array
    loads: Array  #: every input of the plant, less the commands
    w: Array  #: the undriven inputs, as the observer is told them
    v: Array  #: the sensors' noise


class Instant(NamedTuple):
    """All the loop's signals at one time."""

    x: Array  #: with the delay states
    state: State
    y: Array  #: every output of the plant, without noise
    sample: Sample
    action: Action


class Feedback:
    """The loop's state is ``[x, the delay states, the controller's state]``."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.servo = setup.servo
        self.wiring = setup.wiring
        self.step = setup.servo.step
        self._params = dict(setup.servo.params)
        linear = setup.plant if isinstance(setup.plant, LinearModel) else None
        self.plant = HeldPlant(setup.functions, setup.hold, linear)
        self.undriven = [setup.wiring.inputs[index] for index in self.servo.law.undriven]
        self.rest_loads = setup.point.u.copy()
        self.rest_loads[setup.hold.actuators] = 0
        self.order = self.plant.n + setup.hold.kept * len(setup.hold.actuators)
        self._sizes = [self.order, *map(len, self.servo.state_labels)]

    def outside(self, r: Array, loads: Array, v: Array) -> Outside:
        """Return the signals where the observer is told the truth about the loads that it knows."""
        return Outside(r, loads, loads[self.undriven], v)

    def as_initial_estimate(self, value: Any, name: str) -> Array:
        """Check the observer's first guess, which is by default the operating point."""
        servo = self.servo
        return as_guess(value, name, [servo.labels["xhat"], servo.model.states], servo.point.x)

    def initial_state(self, x0: Any, guess: Array, params: Params, t: float = 0.0) -> Array:
        """Return the loop's state for a state of the plant and a guess of it."""
        rest = self.outside(np.zeros(0), self.rest_loads, np.zeros(len(self.wiring.sensors)))
        x, state, _ = self._start(x0, guess, self.step.u0, t, rest, params)
        return np.concatenate([x, *state])

    def bumpless_state(self, x0: Any, guess: Array, u0: Array, t: float, outside: Outside) -> Array:
        """Do as `initial_state`, where the input has been ``u0`` and is to go on from there."""
        x, state, sample = self._start(x0, guess, u0, t, outside, {})
        if self.servo.law.integrated:
            state = self.step.bumpless(state, sample, u0, self.servo.Ki_inverse)
            first = self.step.control(state, sample).unsaturated
            if not np.allclose(first, u0, BUMPLESS_RTOL, BUMPLESS_ATOL * (1 + abs(first).max())):
                warn(
                    f"The integrators cannot make the first input u0. It is {first.round(6)}, "
                    "which is the nearest that they can reach."
                )
        return np.concatenate([x, *state])

    def instant(self, t: Any, loop_state: Array, outside: Outside, params: Params) -> Instant:
        """Read the sensors, and let the controller decide. ``params`` override each part's own."""
        x, *parts = split(loop_state, self._sizes)
        state = State(*parts)
        plant_params = self.plant.model.params | params

        def outputs(u: Array) -> Array:
            return self.plant.h(t, x, u, outside.loads, plant_params)

        def sense(u: Array) -> Array:
            return outputs(u)[self.wiring.sensors] + outside.v

        sample = Sample(t, outside.r, self.servo.point.y, outside.w, self._params | params)
        sample = self.step.with_transit(state, sample)
        action = self.step.control(state, sample, sense)
        y = outputs(action.u)
        return Instant(x, state, y, sample._replace(y=y[self.wiring.sensors] + outside.v), action)

    def signals(self, now: Instant) -> dict[str, Array]:
        """Return the outputs that the loop can offer."""
        xhat = self.step.reported(now.action.xhat)
        return {"y": now.y, "u": now.action.u, "x": now.x[: self.plant.n], "xhat": xhat}

    def residual(self, now: Instant) -> Array:
        """Return each measurement less the observer's prediction of it."""
        observer = self.step.observer
        sample = now.sample
        if not isinstance(observer, LinearDynamics) or observer.equations.holds_estimate:
            return self.step.innovation(now.state, sample, now.action.u)
        # The state of any other observer is no estimate, so its output stands for the prior.
        inputs = self.step.known_inputs(sample, now.action.u)
        predicted = observer.outputs(sample.t, now.action.xhat, inputs, sample.params)
        return wrapped_at(sample.y - predicted, observer.angles.sensors)

    def advance(self, t: Any, loop_state: Array, outside: Outside, params: Params) -> Array:
        """Return the derivative of the loop's state, or its next value."""
        now = self.instant(t, loop_state, outside, params)
        x = self.plant.f(t, now.x, now.action.u, outside.loads, self.plant.model.params | params)
        return np.concatenate([x, *self.step.update(now.state, now.sample, now.action)])

    def _start(
        self, x0: Any, guess: Array, u: Array, t: float, outside: Outside, params: Params
    ) -> tuple[Array, State, Sample]:
        servo = self.servo
        setup = self.setup
        model = self.plant.model
        x = as_guess(x0, "x0", model.states, setup.point.x)
        if x0 is None and not self.wiring.arbitrary:
            setup.warn_if_undetermined(model.states, "Give x0.")
        elif x0 is not None and x.any():
            self.wiring.require_states("x0")

        x = np.concatenate([x, np.tile(u, setup.hold.kept)])
        y = self.plant.h(t, x, u, outside.loads, model.params | params)[self.wiring.sensors]
        sample = Sample(t, outside.r, y + outside.v, outside.w, self._params | params)
        inputs = servo.law.inputs(u, outside.w)
        return x, self.step.start(t, guess, sample.y, inputs, sample.params), sample
