"""One sample of the controller, or its rates at one instant.

    xhat = the observer's estimate                       control
    v    = u0 + Kf r + Kw w - K (xhat - x0) - Ki xi
    u    = v, within its limits

    dz/dt  = the observer's equations, with the input u  update
    dxi/dt = y - r, less what the anti-windup holds back

A discrete controller has ``z[k+1]`` and ``xi[k+1] - xi[k]`` in place of the derivatives. A system
``K`` adds its output to ``v``. With a dead time the observer is given the input that acts, and the
law is given ``xhat`` and ``y`` as predicted for when ``u`` will act.

This is the only statement of the law. It runs on vectors of numbers; on symbols, which gives the
C code; and on matrices with a column for each signal, which gives the `matrices` of the loop.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..model.nonlinear_plant import Params, evaluate
from ..model.operating_point import OperatingPoint
from ..numerics.angles import turn_count, wrapped_at
from ..numerics.dense import Array
from ..numerics.staging import is_numeric, named, repeat, section
from ..observer.dynamics import ObserverDynamics, is_measured
from ..observer.linear_dynamics import LinearDynamics
from .algebraic_loop import ADVICE, solve_algebraic_loop
from .angles import Turn, Wrapping, law_ignores, model_turns
from .law import Law
from .saturation.anti_windup import AntiWindup
from .saturation.limits import Limits
from .timing.predictor import Transit

#: A bumpless start under a function ``K`` takes this many of Newton's steps.
BUMPLESS_STEPS = 20


class Sample(NamedTuple):
    """What the controller is given. NaN in ``y`` is no measurement."""

    t: Any
    r: Array
    y: Array
    w: Array  #: the known inputs that it does not drive
    params: Params
    #: Under a predictor, as deviations. If it is None, it is taken from the pending inputs.
    transit: Transit | None = None


class State(NamedTuple):
    """What it remembers; or the rates of that."""

    z: Array  #: the observer's state
    xi: Array  #: the integrators, and the law's other states
    previous: Array  #: the latest input, if there are rate limits; else empty
    pending: Array = np.zeros(0)  #: under a predictor, the inputs on their way, newest first


class Action(NamedTuple):
    """What it decides."""

    u: Array
    #: The control within its limits. It is ``u``, unless a continuous rate limiter lags behind it.
    limited: Array
    unsaturated: Array
    xhat: Array

    @property
    def saturated(self) -> Array:
        """Mark the actuators that a limit keeps from what the law asks for."""
        return self.limited != self.unsaturated

    def overridden(self, u: Array) -> "Action":
        """Return the action where another input really acted."""
        return self._replace(u=u, limited=u)


@dataclass(frozen=True)
class Step:
    """An observer under a law. Only ``r`` is a deviation from the operating point."""

    observer: ObserverDynamics
    law: Law
    point: OperatingPoint
    limits: Limits | None = None
    anti_windup: AntiWindup | None = None
    wrapping: Wrapping | None = None
    #: The turns that are taken off the state. A python-control system's state may not jump.
    ignored_turns: tuple[Turn, ...] = ()

    # One sample

    def control(
        self, state: State, sample: Sample, sense: Callable[[Array], Array] | None = None
    ) -> Action:
        """Decide the input. ``sense`` gives ``y`` for an input, where it is not yet known."""

        sample = self.with_transit(state, sample)
        is_sensed = sense is not None and (self.observer.direct or self.law.compensator is not None)

        def sensed(u: Array) -> Sample:
            return sample._replace(y=sense(u)) if sense and is_sensed else sample

        def unsaturated(u: Array) -> Array:
            now = sensed(u)
            return self.unsaturated(now, self.estimate(state, now, u), state.xi)

        u = self.u0
        if len(u) and (is_sensed or (self.observer.direct and self._estimate_needs_input)):
            is_affine = self.is_affine and sense is None
            u = solve_algebraic_loop(unsaturated, u, self._reach(state.previous), is_affine)
            if is_numeric(u) and np.isnan(u).any() and np.isfinite(unsaturated(self.u0)).all():
                raise ValueError(
                    f"The algebraic loop has no solution at t = {sample.t:g}: the estimate depends "
                    f"on u through the plant's output. {ADVICE}"
                )
        now = sensed(u)
        xhat = self.estimate(state, now, u)
        v = named("unsaturated", self.unsaturated(now, xhat, state.xi), "u")
        return Action(*self.saturate(v, state.previous), v, xhat)

    def update(self, state: State, sample: Sample, action: Action) -> State:
        """Return the next state, or its rates."""
        sample = self.with_transit(state, sample)
        error = self.error(sample, action.xhat, state.xi)
        integrand = self.integrand(error, action.unsaturated, action.limited)
        xi = self.integrate(sample, action.xhat, state.xi, action.u, integrand)
        z = self.advance(state, sample, action.u)
        previous = self.remember(action.limited, state.previous)
        pending = state.pending
        if len(pending):
            pending = np.concatenate([action.u, pending[: -len(action.u)]])
        return self.unwound(State(z, xi, previous, pending))

    # Its linear part

    def with_transit(self, state: State, sample: Sample) -> Sample:
        """Return the sample with what a predictor needs of the pending inputs."""
        predictor = self.law.predictor
        if predictor is None or sample.transit is not None:
            return sample
        pending = state.pending - np.tile(self.u0, predictor.kept)
        return sample._replace(transit=predictor.transit(pending))

    def known_inputs(self, sample: Sample, u: Array) -> Array:
        """Return the inputs that act on the plant, while the controller sends ``u``."""
        acting = u if sample.transit is None else self.u0 + sample.transit.acting
        return self.law.inputs(acting, sample.w)

    def estimate(self, state: State, sample: Sample, u: Array) -> Array:
        """Return the observer's estimate, while the controller sends ``u``."""
        inputs = self.known_inputs(sample, u)
        return self.observer.estimate(sample.t, state.z, sample.y, inputs, sample.params)

    def unsaturated(self, sample: Sample, xhat: Array, xi: Array) -> Array:
        """Return what the law asks for."""
        law = self.law
        wrapping = self.wrapping
        r = sample.r
        x = xhat - self.point.x
        w = sample.w - self.w0
        integrators, xk, _ = law.parts(xi)
        dynamic = None
        if law.compensator is not None:
            dynamic = law.compensator.output(xk, self._compensator_input(sample, xhat))
        if law.predictor is not None and sample.transit is not None:
            if law.integrated:
                integrators = integrators + law.increment(self._overlooked(xhat, xi))
            x = law.predictor.predicted(x, w, sample.transit)
            xhat = self.point.x + x
        if wrapping is not None and wrapping.references:
            inputs = law.inputs(self.u0, sample.w)
            yhat = self.observer.outputs(sample.t, xhat, inputs, sample.params)
            r = wrapping.nearest_references(r, yhat - self.point.y, x)
        if wrapping is not None and wrapping.targets:
            x = wrapping.nearest_estimates(r, x)
        if law.function is not None:
            return self.function_control(sample.t, r, w, xhat, integrators)
        v = self.u0 + law.control(r, w, x, integrators)
        return v if dynamic is None else v + dynamic

    def error(self, sample: Sample, xhat: Array, xi: Array) -> Array:
        """Return the tracking error of the integrated outputs."""
        law = self.law
        y = self._when_u_acts(sample.y, sample, xhat)
        section("Tracking error: y - r, or zero without a measurement", sample.y)
        error = (y - self.point.y)[law.integrated] - sample.r[law.references]
        if self.wrapping is not None:
            error = wrapped_at(error, self.wrapping.integrators)
        if law.predictor is not None and law.integrated:
            error = error + self._overlooked(xhat, xi)
        # A prediction is biased by the very load that the integrator is there to remove. So with
        # no measurement there is no error.
        return named("error", np.where(is_measured(sample.y[law.integrated]), error, 0.0), "error")

    def integrate(
        self, sample: Sample, xhat: Array, xi: Array, u: Array, integrand: Array
    ) -> Array:
        """Return the rate of the law's state, or its next value."""
        law = self.law
        _, xk, expected = law.parts(xi)
        changes = [law.increment(integrand)]
        if law.error_gain is not None:
            named("increment", changes[0], "xi")
        if law.compensator is not None:
            changes.append(law.compensator.change(xk, self._compensator_input(sample, xhat)))
        if law.predictor is not None and sample.transit is not None and law.integrated:
            deviations = (xhat - self.point.x, u - self.u0, sample.w - self.w0)
            changes.append(law.predictor.expected(*deviations, sample.transit) - expected)
        change = np.concatenate(changes)
        return xi + change if law.discrete else change

    def advance(self, state: State, sample: Sample, u: Array) -> Array:
        """Return the observer's next state, or its rate, while the controller sends ``u``."""
        inputs = self.known_inputs(sample, u)
        z = self.observer.advance(sample.t, state.z, sample.y, inputs, sample.params)
        predictor = self.law.predictor
        if predictor is None or sample.transit is None or predictor.kept == predictor.whole:
            return z
        section("The input changes within the sample, after the delay's fraction of one", z)
        late = named("late", predictor.late_effect(u - self.u0, sample.transit), "x")
        return self.observer.turned(z, late)

    def innovation(self, state: State, sample: Sample, u: Array) -> Array:
        """Return each measurement less its prediction; NaN where there is none."""
        inputs = self.known_inputs(self.with_transit(state, sample), u)
        return self.observer.innovation(sample.t, state.z, sample.y, inputs, sample.params)

    def _compensator_input(self, sample: Sample, xhat: Array) -> Array:
        """Return ``r - y`` for a system ``K``. A missing ``y`` is replaced by its estimate."""
        assert self.law.compensator is not None
        sensors = self.law.compensator.sensors
        y = sample.y
        if not (is_numeric(y) and np.isfinite(y).all()):
            inputs = self.known_inputs(sample, self.u0)
            yhat = self.observer.outputs(sample.t, xhat, inputs, sample.params)
            section("The input of controller.K: r - y, with the estimate for a missing y", y)
            y = named("y_or_estimate", np.where(is_measured(y), y, yhat), "y")
        e = sample.r[: len(sensors)] - (self._when_u_acts(y, sample, xhat) - self.point.y)[sensors]
        angles = np.flatnonzero(np.isin(sensors, self.observer.angles.sensors))
        return named("r_minus_y", wrapped_at(e, angles), "r")

    def _when_u_acts(self, y: Array, sample: Sample, xhat: Array) -> Array:
        """Return the measurements, plus the change that is predicted over any dead time."""
        predictor = self.law.predictor
        if predictor is None or sample.transit is None:
            return y
        x = xhat - self.point.x
        xp = predictor.predicted(x, sample.w - self.w0, sample.transit)
        section("The measurement that is expected after the delay: y + C (xp - xhat)", xhat)
        return named("y_ahead", y + predictor.C @ named("ahead", xp - x, "x"), "y")

    def _overlooked(self, xhat: Array, xi: Array) -> Array:
        """Return what the latest correction of the estimate adds to the errors over a dead time."""
        assert self.law.predictor is not None
        section("What the latest correction of xhat adds to the errors over the delay", xhat)
        correction = named("unexpected", xhat - self.point.x - self.law.parts(xi)[2], "x")
        return named("overlooked", self.law.predictor.from_correction @ correction, "error")

    # Its nonlinear part

    def saturate(self, v: Array, previous: Array) -> tuple[Array, Array]:
        """Return the ``u`` and the ``limited`` of an `Action`."""
        if self.limits is None:
            return v, v
        limited = named("u", self.limits.nearest(v, previous), "u")
        return self.limits.output(limited, previous), limited

    def integrand(self, error: Array, v: Array, limited: Array) -> Array:
        """Return what the integrators take in."""
        if self.anti_windup is None or v is limited:
            return error
        return named("integrand", self.anti_windup.integrand(error, v, limited), "error")

    def remember(self, limited: Array, previous: Array) -> Array:
        """Return the rate limiter's next state, or its rate."""
        return previous if self.limits is None else self.limits.remember(limited, previous)

    def function_control(self, t: Any, r: Array, w: Array, xhat: Array, xi: Array) -> Array:
        """Return what a function ``K`` asks for. ``r`` and ``w`` are deviations."""
        law = self.law
        n = len(xhat) - law.cancelled
        m = len(law.actuators)
        section("Control: v = K(xhat, Kf r), the function that was given", xhat)
        # The function acts on the distance from the state that hides the loads.
        feedforward = np.zeros(m)
        xhat_plant = xhat[:n]
        disturbances = (xhat - self.point.x)[n:]
        for target, load in ((law.disturbance_target, disturbances), (law.load_target, w)):
            if target is not None:
                xhat_plant = xhat_plant - target[:-m] @ load
                feedforward = feedforward + target[-m:] @ load
        arguments = (t, np.concatenate([xhat_plant, xi]), law.Kf @ r, self.w0 + w)
        return feedforward + evaluate(self._timed_function, "K", (m,), *arguments)

    # Starting

    def start(self, t: Any, guess: Array, y: Array | None, inputs: Array, params: Params) -> State:
        """Return the state for a guess, any first measurements, and the inputs."""
        z = self.observer.start(t, guess, y, inputs, params)
        previous = inputs[self.law.actuators]
        if self.limits is None or self.limits.rates is None:
            previous = previous[:0]
        elif not self.law.discrete:
            previous = self.limits.clip(previous)
        pending = np.resize(inputs[self.law.actuators], self.law.pending)
        return State(z, self.first_xi(guess), previous, pending)

    def first_xi(self, guess: Array) -> Array:
        """Return the law's state at the start: zero, and the guess as the expected estimate."""
        return self.law.expecting(wrapped_at(guess - self.point.x, self.observer.angles.states))

    def bumpless(self, state: State, sample: Sample, u: Array, Ki_inverse: Array) -> State:
        """Return the state with the integrators set so that the law asks for ``u``."""
        sample = self.with_transit(state, sample)
        xhat = self.estimate(state, sample, u)
        integrators, xk, expected = self.law.parts(state.xi)
        if self.law.compensator is not None:  # at rest, so that a derivative gives no kick
            e = self._compensator_input(sample, xhat)
            section("Put the state of controller.K at rest", e)
            xk = named("xk_at_rest", self.law.compensator.at_rest @ e)
        xi = np.concatenate([integrators, xk, expected])
        return state._replace(xi=self._integrators_for(u, sample, xhat, xi, Ki_inverse))

    def prepare(self, state: State, sample: Sample) -> None:
        """Compute what `bumpless` and `control` share, so that C code has it only once."""
        xhat = self.estimate(state, sample, self.u0)
        if self.law.function is None:
            integrators, *others = self.law.parts(state.xi)
            self.unsaturated(sample, xhat, np.concatenate([np.zeros(len(integrators)), *others]))

    # Whole turns

    def unwound(self, state: State) -> State:
        """Return the state with the `ignored_turns` taken off the estimate and the integrators."""
        z = state.z
        xi = state.xi
        for turn in self.ignored_turns:
            section("Take whole turns off the state, which changes no input and keeps digits", z)
            count = named("turns", turn_count(self.observer.prior(z)[turn.x.argmax()]))
            z = z - count * self.observer.turned(np.zeros(len(z)), turn.x)
            xi = xi - count * turn.xi
        return state._replace(z=z, xi=xi)

    def unwinding(self, params: Params, Ki_inverse: Array) -> "Step":
        """Return the step that takes off each turn which both the model and the law ignore."""
        turns = [self.turn(x, params, Ki_inverse) for x in model_turns(self, params)]
        ignored = [turn for turn in turns if law_ignores(self, turn, params)]
        return replace(self, ignored_turns=tuple(ignored))

    def turn(self, x: Array, params: Params, Ki_inverse: Array) -> Turn:
        """Return a turn of some angles, with the integrators that make up for it."""
        xi = self.law.expecting(x)
        if self.law.integrated:
            sample = self.sample_at_rest(params)
            v = self.unsaturated(sample, self.point.x, np.zeros(len(xi)))
            xi = self._integrators_for(v, sample, self.point.x + x, xi, Ki_inverse)
        return Turn(x, xi)

    def reported(self, xhat: Array) -> Array:
        """Return an estimate as users get it, with its angles between -pi and pi."""
        return wrapped_at(xhat, self.observer.angles.states)

    # The operating point

    def sample_at_rest(self, params: Params) -> Sample:
        """Return what the controller is given at the operating point."""
        law = self.law
        transit = law.predictor.as_transit(np.zeros(law.transit_size)) if law.predictor else None
        return Sample(0.0, np.zeros(law.Kf.shape[1]), self.point.y, self.w0, params, transit)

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
        return is_linear and self.wrapping is None

    @cached_property
    def _estimate_needs_input(self) -> bool:
        if not isinstance(self.observer, LinearDynamics):
            return True
        has_feedthrough = self.observer.equations.D[:, self.law.actuators].any()
        return bool(has_feedthrough) and self.law.predictor is None

    def _integrators_for(
        self, u: Array, sample: Sample, xhat: Array, xi: Array, Ki_inverse: Array
    ) -> Array:
        """Return the integrators with which the law asks for ``u``, by Newton's method."""

        def newton(now: tuple[Array, Any]) -> tuple[Array, Any]:
            xi, count = now
            v = self.unsaturated(sample, xhat, xi)
            if self.law.error_gain is None:
                section("Set the integrators so that v = u: xi + inverse(Ki) (v - u)", v)
            else:
                section("Set the integral term so that v = u: add v - u, as far as Ki reaches", v)
            integrators, *others = self.law.parts(xi)
            return np.concatenate([integrators + Ki_inverse @ (v - u), *others]), count + 1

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
        if self.law.function_takes_w:
            return lambda t, xhat, r, w: function(xhat, r, w)
        return lambda t, xhat, r, w: function(xhat, r)
