"""One sample of the controller, or its rates at one instant. The arrays hold numbers or symbols.

xhat = the observer's estimate                       control
v    = u0 + Kf r + Kw w - K (xhat - x0) - Ki xi
u    = v, within its limits

dz/dt  = the observer's equations, with the input u  update
dxi/dt = y - r, less what the anti-windup holds back

A discrete controller has ``z[k+1]`` and ``xi[k+1] - xi[k]`` in place of the derivatives.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..model.nonlinear_plant import Params, evaluate
from ..model.operating_point import OperatingPoint
from ..numerics.angles import whole_turns, wrapped_at
from ..numerics.dense import Array
from ..numerics.staging import is_numeric, repeat
from ..observer.dynamics import ObserverDynamics
from ..observer.linear_dynamics import LinearDynamics
from .algebraic_loop import ADVICE, solve_algebraic_loop
from .angles import Turn, Turns, law_ignores, model_turns
from .anti_windup import AntiWindup
from .law import Law
from .limits import Limits

#: A bumpless start under a function ``K`` takes this many of Newton's steps.
BUMPLESS_STEPS = 20


class Sample(NamedTuple):
    """What the controller is given. NaN in ``y`` is no reading."""

    t: Any
    r: Array
    y: Array
    w: Array  #: the known inputs that it does not drive
    params: Params


class State(NamedTuple):
    """What it remembers; or the rates of that."""

    z: Array  #: the observer's state
    xi: Array  #: the integrators
    previous: Array  #: the latest input, if there are rate limits; else empty


class Action(NamedTuple):
    """What it decides."""

    u: Array
    #: The control within its limits. It is ``u``, unless a continuous rate limiter lags behind it.
    limited: Array
    unsaturated: Array
    xhat: Array


@dataclass(frozen=True)
class Step:
    """An observer under a law. Only ``r`` is a deviation from the operating point."""

    observer: ObserverDynamics
    law: Law
    point: OperatingPoint
    limits: Limits | None
    anti_windup: AntiWindup | None
    turns: Turns | None
    #: The turns that are taken off the state. A python-control system's state may not jump.
    ignored_turns: tuple[Turn, ...] = ()

    def control(
        self, state: State, sample: Sample, sense: Callable[[Array], Array] | None = None
    ) -> Action:
        """Decide the input. ``sense`` gives ``y`` for an input, where it is not yet known."""

        def estimate(u: Array) -> Array:
            y = sense(u) if sense and self.observer.direct else sample.y
            inputs = self.law.inputs(u, sample.w)
            return self.observer.estimate(sample.t, state.z, y, inputs, sample.params)

        def unsaturated(u: Array) -> Array:
            return self.unsaturated(sample, estimate(u), state.xi)

        u = self.u0
        if self.observer.direct and (sense or self._estimate_needs_input):
            is_affine = self.is_affine and sense is None
            u = solve_algebraic_loop(unsaturated, u, self._reach(state.previous), is_affine)
            if is_numeric(u) and np.isnan(u).any() and np.isfinite(unsaturated(self.u0)).all():
                raise ValueError(
                    f"The algebraic loop has no solution at t = {sample.t:g}: the estimate depends "
                    f"on u through the plant's output. {ADVICE}"
                )
        xhat = estimate(u)
        v = self.unsaturated(sample, xhat, state.xi)
        return Action(*self.saturate(v, state.previous), v, xhat)

    def update(self, state: State, sample: Sample, action: Action) -> State:
        """Return the next state, or its rates."""
        inputs = self.law.inputs(action.u, sample.w)
        z = self.observer.advance(sample.t, state.z, sample.y, inputs, sample.params)

        error = self.law.error(sample.y - self.point.y, sample.r)
        if self.turns is not None:
            error = wrapped_at(error, self.turns.integrators)
        # A prediction is biased by the very load that the integrator is there to remove. So with
        # no reading there is no error.
        error = np.where(error == error, error, 0.0)
        xi = self.law.integrate(state.xi, self.integrand(error, action.unsaturated, action.limited))
        return self.unwound(State(z, xi, self.remember(action.limited, state.previous)))

    def unwound(self, state: State) -> State:
        """Return the state with the `ignored_turns` taken off the estimate and the integrators."""
        z, xi, previous = state
        for turn in self.ignored_turns:
            count = whole_turns(self.observer.prior(z)[turn.x.argmax()]) / math.tau
            z = z - count * self.observer.turned(np.zeros(len(z)), turn.x)
            xi = xi - count * turn.xi
        return State(z, xi, previous)

    def unwinding(self, params: Params, Ki_inverse: Array) -> "Step":
        """Return the step that takes off each turn which both the model and the law ignore."""
        turns = [self.turn(x, params, Ki_inverse) for x in model_turns(self, params)]
        ignored = [turn for turn in turns if law_ignores(self, turn, params)]
        return replace(self, ignored_turns=tuple(ignored))

    def turn(self, x: Array, params: Params, Ki_inverse: Array) -> Turn:
        """Return a turn of some angles, with the integrators that make up for it."""
        xi = np.zeros(len(self.law.integrated))
        if len(xi):
            sample = self.sample_at_rest(params)
            v = self.unsaturated(sample, self.point.x, xi)
            xi = self._integrators_for(v, sample, self.point.x + x, xi, Ki_inverse)
        return Turn(x, xi)

    def sample_at_rest(self, params: Params) -> Sample:
        """Return what the controller is given at the operating point."""
        return Sample(0.0, np.zeros(self.law.Kf.shape[1]), self.point.y, self.w0, params)

    def unsaturated(self, sample: Sample, xhat: Array, xi: Array) -> Array:
        """Return what the law asks for."""
        law = self.law
        point = self.point
        turns = self.turns
        r = sample.r
        x = xhat - point.x
        w = sample.w - self.w0
        if turns is not None and turns.references:
            inputs = law.inputs(self.u0, sample.w)
            yhat = self.observer.outputs(sample.t, xhat, inputs, sample.params)
            r = turns.nearest_references(r, yhat - point.y, x)
        if turns is not None and turns.targets:
            x = turns.nearest_estimates(r, x)
        if law.function is None:
            return self.u0 + law.control(r, w, x, xi)

        # The function acts on the distance from the state that hides the loads.
        n = len(x) - law.cancelled
        m = len(law.actuators)
        feedforward = np.zeros(m)
        xhat_plant = xhat[:n]
        for target, load in ((law.disturbance_target, x[n:]), (law.load_target, w)):
            if target is not None:
                xhat_plant = xhat_plant - target[:-m] @ load
                feedforward = feedforward + target[-m:] @ load
        arguments = (sample.t, np.concatenate([xhat_plant, xi]), law.Kf @ r)
        return feedforward + evaluate(self._timed_function, "K", (m,), *arguments)

    def saturate(self, v: Array, previous: Array) -> tuple[Array, Array]:
        """Return the ``u`` and the ``limited`` of an `Action`."""
        if self.limits is None:
            return v, v
        least, greatest = self.limits.window(previous)
        limited = np.minimum(np.maximum(v, least), greatest)
        return self.limits.output(limited, previous), limited

    def integrand(self, error: Array, v: Array, limited: Array) -> Array:
        """Return what the integrators take in."""
        if self.anti_windup is None or v is limited:
            return error
        return self.anti_windup.integrand(error, v - limited)

    def remember(self, limited: Array, previous: Array) -> Array:
        """Return the rate limiter's next state, or its rate."""
        return previous if self.limits is None else self.limits.remember(limited, previous)

    def start(self, t: Any, guess: Array, y: Array | None, inputs: Array, params: Params) -> State:
        """Return the state for a guess, the first readings if they are known, and the inputs."""
        z = self.observer.start(t, guess, y, inputs, params)
        previous = inputs[self.law.actuators]
        if self.limits is None or self.limits.rates is None:
            previous = previous[:0]
        elif not self.law.discrete:
            previous = self.limits.clip(previous)
        return State(z, np.zeros(len(self.law.integrated)), previous)

    def bumpless(self, state: State, sample: Sample, u: Array, Ki_inverse: Array) -> State:
        """Return the state with the integrators set so that the law asks for ``u``."""
        inputs = self.law.inputs(u, sample.w)
        xhat = self.observer.estimate(sample.t, state.z, sample.y, inputs, sample.params)
        return state._replace(xi=self._integrators_for(u, sample, xhat, state.xi, Ki_inverse))

    def reported(self, xhat: Array) -> Array:
        """Return an estimate as users get it, with its angles between -pi and pi."""
        return wrapped_at(xhat, self.observer.angles.states)

    @cached_property
    def u0(self) -> Array:
        """The actuators at the operating point."""
        return self.point.u[self.law.actuators]

    @cached_property
    def w0(self) -> Array:
        """The other known inputs there."""
        return self.point.u[self.law.undriven]

    @cached_property
    def is_affine(self) -> bool:
        """Whether all is linear but the limits and the operating point."""
        is_linear = isinstance(self.observer, LinearDynamics) and self.law.function is None
        return is_linear and self.turns is None

    @cached_property
    def _estimate_needs_input(self) -> bool:
        if not isinstance(self.observer, LinearDynamics):
            return True
        return bool(self.observer.equations.D[:, self.law.actuators].any())

    def _integrators_for(
        self, u: Array, sample: Sample, xhat: Array, xi: Array, Ki_inverse: Array
    ) -> Array:
        """Return the integrators with which the law asks for ``u``, by Newton's method."""

        def newton(now: tuple[Array, Any]) -> tuple[Array, Any]:
            xi, count = now
            return xi + Ki_inverse @ (self.unsaturated(sample, xhat, xi) - u), count + 1

        first = newton((xi, 0))
        if self.law.function is not None:
            first = repeat(newton, first, lambda now: now[1] < BUMPLESS_STEPS)
        return first[0]

    def _reach(self, previous: Array) -> tuple[Array, Array] | None:
        """Return the least and the greatest that ``u`` can be now."""
        if self.limits is None:
            return None
        least, greatest = self.limits.window(previous)
        return self.limits.output(least, previous), self.limits.output(greatest, previous)

    @cached_property
    def _timed_function(self) -> Any:
        """A function ``K`` in the form of a plant's, which takes the time first."""
        function = self.law.function
        assert function is not None
        return lambda t, xhat, r: function(xhat, r)
