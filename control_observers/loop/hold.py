"""How a digital controller's output reaches the plant: a zero-order hold, and a delay."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..arguments.values import as_number
from ..controller.timing.delay import in_samples
from ..model.nonlinear_plant import NonlinearModel, Params
from ..model.plant import MAX_STATES, LinearModel
from ..numerics.dense import Array
from ..numerics.integrate import Integrator, Ramp
from ..numerics.sampling import held_input_maps

#: Up to this many whole samples of delay are states of the plant. More are ``z^-d`` in frequency,
#: and a history of the commands in time.
MOST_DELAY_STATES = 8
#: The relative tolerance of the plant's integration over a sample. It is tight, since users may
#: linearise the loop by differences.
INTEGRATION_TOLERANCE = 1e-10


class Driven(NamedTuple):
    """The true plant in the loop's timebase. Its last states are the delay states.

    ``B`` and ``D`` are for all the plant's own inputs, and ``Bu`` and ``Du`` for the commands.
    """

    A: Array
    B: Array
    Bu: Array
    C: Array
    D: Array
    Du: Array


@dataclass(frozen=True)
class Hold:
    """A command acts ``whole`` samples and ``fraction`` seconds after its measurement."""

    period: float | None  #: None unless a continuous plant is sampled
    actuators: list[int]  #: positions among the true plant's inputs
    whole: int = 0
    fraction: float = 0.0

    @classmethod
    def of(
        cls, delay: Any, plant: LinearModel | NonlinearModel, dt: float, actuators: list[int]
    ) -> "Hold":
        """Check ``delay=``."""
        seconds = as_number(delay, "delay", allow_zero=True)
        period = float(dt) if dt and not plant.dt else None
        if seconds == 0:
            return cls(period, actuators)
        if not dt:
            raise ValueError(
                "Here delay needs a discrete controller: design the observer with dt=. Or put "
                "control.pade in sys. loop_analysis takes the exact delay of a continuous loop."
            )
        whole, fraction = in_samples(seconds, dt)
        if fraction and period is None:
            raise ValueError(
                f"delay={seconds:g} is {seconds / dt:.4g} samples, and a discrete plant has no "
                "values between its samples. Pass the continuous plant."
            )
        return cls(period, actuators, whole, fraction)

    @property
    def is_long(self) -> bool:
        """Whether the whole samples are too many to be states, wherever that can be avoided."""
        return self.whole > MOST_DELAY_STATES

    def shortened(self) -> "Hold":
        """Return the hold without its whole samples, if it `is_long`."""
        return replace(self, whole=0) if self.is_long else self

    @property
    def kept(self) -> int:
        """How many past commands are delay states. The oldest acts at the sample itself."""
        return self.whole + (self.fraction > 0)

    def labels(self, plant: LinearModel | NonlinearModel) -> list[str]:
        """Name the past commands."""
        inputs = [plant.inputs.labels[index] for index in self.actuators]
        return [f"{label}_delayed_{age + 1}" for age in range(self.kept) for label in inputs]

    def driven(self, plant: LinearModel) -> Driven:
        """Return the matrices of a linear plant behind this hold."""
        n, _ = plant.B.shape
        m = len(self.actuators)
        require_few_delay_states(m * self.kept)
        sampled = plant.sampled(self.period)
        past = m * self.kept
        if past == 0:
            B = sampled.B
            return Driven(
                sampled.A, B, B[:, self.actuators], plant.C, plant.D, plant.D[:, self.actuators]
            )
        # Columns: x, the past commands from the newest on, and last this sample's command.
        commands = np.roll(np.eye(m + past), -m, axis=1).reshape(self.kept + 1, m, m + past)
        late = sampled.B[:, self.actuators]
        effect = late @ commands[self.kept]
        if self.period and self.fraction:
            rest = np.array([self.period - self.fraction])
            late = held_input_maps(plant.A, plant.B[:, self.actuators], rest)[1][0]
            effect = effect + late @ (commands[self.whole] - commands[self.kept])
        moved = np.vstack([effect, *commands[:-1]])
        direct = plant.D[:, self.actuators] @ commands[self.kept]
        A = np.hstack([np.vstack([sampled.A, np.zeros((past, n))]), moved[:, :past]])
        B = np.pad(sampled.B, [(0, past), (0, 0)])
        C = np.hstack([plant.C, direct[:, :past]])
        return Driven(A, B, moved[:, past:], C, plant.D, direct[:, past:])


def require_few_delay_states(count: int) -> None:
    """Refuse a delay that is too long to be the states of a `StateSpace`."""
    if count > MAX_STATES:
        raise ValueError(
            f"The delay is {count} states, too many to keep in a system: the limit is "
            f"{MAX_STATES}. loop_response and the margins of loop_analysis need none."
        )


class HeldPlant:
    """Any true plant behind a hold, as functions of its state with the past commands."""

    def __init__(self, model: NonlinearModel, hold: Hold, linear: LinearModel | None) -> None:
        self.model = model
        self.hold = hold
        self.n = len(model.states)
        self._linear = linear if hold.period else None
        #: The map from the commands to all the plant's inputs.
        self.entry = np.eye(len(model.inputs))[:, hold.actuators]

    def applied(self, x: Array, u: Array, loads: Array, age: int) -> Array:
        """Return all the plant's inputs while the command of ``age`` samples ago acts."""
        first = self.n + (age - 1) * len(u)
        return loads + self.entry @ (x[first : first + len(u)] if age else u)

    def h(self, t: float, x: Array, u: Array, loads: Array, params: Params) -> Array:
        """Return every output."""
        return self.model.h(t, x[: self.n], self.applied(x, u, loads, self.hold.kept), params)

    def f(self, t: float, x: Array, u: Array, loads: Array, params: Params) -> Array:
        """Return the derivative of the state, or its next value."""
        hold = self.hold
        state = x[: self.n]
        if self._linear is not None:
            return self._driven.A @ x + self._driven.B @ loads + self._driven.Bu @ u
        if hold.period is None:
            state = self.model.f(t, state, self.applied(x, u, loads, hold.kept), params)
        else:
            # With a delay of d samples and tau seconds, u[k-d-1] acts for tau, and then u[k-d].
            d = hold.whole
            tau = hold.fraction
            if tau > 0:
                state = self._integrate(t, tau, state, self.applied(x, u, loads, d + 1), params)
            rest = hold.period - tau
            state = self._integrate(t + tau, rest, state, self.applied(x, u, loads, d), params)
        return np.concatenate([state, u, x[self.n :]])[: len(x)]

    @cached_property
    def _driven(self) -> Driven:
        assert self._linear is not None
        return self.hold.driven(self._linear)

    def _integrate(self, t: float, length: float, x: Array, inputs: Array, params: Params) -> Array:
        rate = partial(self.model.f, params=params)
        integrator = Integrator(INTEGRATION_TOLERANCE, "plant")
        return x + integrator.driven_change(rate, t, length, x, abs(x), Ramp.held(inputs))
