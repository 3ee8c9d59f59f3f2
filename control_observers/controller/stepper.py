"""Run a discrete controller one sample at a time."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arguments.labels import entries
from ..arguments.values import as_sample
from ..display.text import listing, named
from ..model.encoding import decode, encode
from ..model.operating_point import as_guess
from ..numerics.dense import Array, split
from ..observer.parts import parts_of
from ..observer.scheduled import ScheduledDynamics
from ..observer.stepper import is_plain, without_prediction
from ..observer.stored import FORMAT, require_format
from ..symbolic.drivers.checked import CheckedStep
from ..symbolic.libraries import UntraceableError
from . import stored
from .matrices import step_on_columns, unit_signals
from .servo import Servo
from .step import Action, Sample, State, Step

#: A controller with more states than this, a covariance's included, takes its steps in NumPy.
MOST_RECORDED = 120


class ControllerStepper:
    """A discrete controller in a real-time loop, made by `Controller.stepper`.

    Call `step` once in each sample. It computes::

        u[k]    = sat(Kf r[k] - K xhat[k] - Ki xi[k])
        xi[k+1] = xi[k] + y[k] - r[k]                  with anti-windup

    and advances the observer with ``u[k]``. A call that is refused leaves the state as it was.

    For bumpless transfer from manual to automatic control, start with ``reset(u=...)``. Or keep
    calling `step` in manual mode, and report the operator's input with `applied`.

    See Also
    --------
    servo_controller : Build the controller.
    export_c : The same step as C code.
    Stepper : Run an observer alone.
    """

    # Pickles name the class by this path, which stays whatever becomes of the layout.
    __module__ = "control_observers"

    def __init__(self, servo: Servo, initial_estimate: Any) -> None:
        self._servo = servo
        self._step = servo.live_step
        self._labels = servo.labels
        self._params = dict(servo.params)
        self._shapes = tuple((len(self._labels[key]),) for key in "ryw")
        self.reset(initial_estimate)
        m = len(servo.law.actuators)
        n = len(servo.point.x)
        self._period = float(servo.model.dt)
        self._given_sizes = [*self._sizes, *(size for (size,) in self._shapes), 1]
        self._found_sizes = [m, m, n, len(self._state)]
        self._linear = _LinearStep(servo, self._sizes) if _LinearStep.suits(servo) else None
        self._recorded = None if self._linear else self._record()

    @property
    def estimate(self) -> Array:
        """The estimate that the latest step acted on; before the first, the initial one."""
        return self._step.reported(self._xhat).copy()

    @property
    def innovation(self) -> Array:
        """Each measurement of the latest step less its prediction; NaN where there was none."""
        if self._count == 0:
            return np.full(self._shapes[1], np.nan)
        state, sample, action = self._latest_sample()
        return self._step.innovation(state, sample, action.u)

    @property
    def saturated(self) -> Array:
        """For each actuator, whether a limit or a rate limit held it back in the latest step."""
        if self._count == 0:
            return np.zeros(len(self._labels["u"]), bool)
        return self._latest_sample()[2].saturated

    @property
    def missing(self) -> Array:
        """For each sensor, how many steps in a row have had no measurement of it."""
        return np.zeros(self._shapes[1], int) + self._missing

    def reset(self, initial_estimate: ArrayLike | None = None, u: ArrayLike | None = None) -> None:
        """Start again; with `u`, by bumpless transfer from that input.

        Parameters
        ----------
        initial_estimate : array_like, optional
            The estimate of the state before the next measurement. By default the operating
            point, or zero.
        u : array_like, optional
            The input now applied, by hand for example. The integrators then start so that the
            next step gives it, and rate limits count from it. With more actuators than
            integrators, that step comes as near to it as it can.
        """
        servo = self._servo
        labels = self._labels
        spellings = [labels["xhat"], servo.model.states]
        guess = as_guess(initial_estimate, "initial_estimate", spellings, servo.point.x)
        inputs = servo.point.u
        first_input = None
        if u is not None:
            first_input = servo.as_start_input(as_sample(u, "u", labels["u"], "actuator"), "u")
            inputs = servo.law.inputs(first_input, self._step.w0)
        state = self._step.start(0.0, guess, None, inputs, self._params)
        self._state = np.concatenate(state)
        self._sizes = [len(part) for part in state]
        self._xhat = guess
        self._first_input = first_input
        self._count = 0
        self._missing: Array | int = 0
        #: What the latest step took and gave, for `applied`. None stands for `_linear`'s.
        self._latest: tuple[Array, Array] | None = None

    def step(self, r: ArrayLike, y: ArrayLike, inputs: ArrayLike | None = None) -> Array:
        """Take this sample's reference and measurement, and return the input to apply.

        Parameters
        ----------
        r : array_like
            The reference, in order or by the labels of what it tracks.
        y : array_like
            One value for each sensor, in order or by label. NaN, None or a label that is absent
            is no reading: the estimate then runs on the model, and that sensor's integrator waits.
        inputs : array_like, optional
            The known inputs that the controller does not drive, if there are any.

        Returns
        -------
        ndarray
            The input ``u``, within its limits, with one value for each actuator.
        """
        shapes = self._shapes
        labels = self._labels
        if not is_plain(r, shapes[0]):
            r = as_sample(r, "r", self._servo.reference_spelling(entries(r) or ()), "reference")
        is_complete = is_plain(y, shapes[1])
        if not is_complete:
            y = as_sample(y, "y", labels["y"], "sensor", gaps=True)
            is_complete = not np.isnan(y).any()
        if inputs is None and labels["w"]:
            raise ValueError(
                f"inputs is needed: the observer takes the {named('input', labels['w'])}."
            )
        if inputs is not None and not is_plain(inputs, shapes[2]):
            if isinstance(self._step.observer, ScheduledDynamics):
                inputs = self._step.observer.as_inputs(inputs, "inputs", labels["w"])
            else:
                inputs = as_sample(inputs, "inputs", labels["w"], "input")

        if self._linear and is_complete and self._count:
            u, xhat, state = self._linear.take(self._state, r, y, inputs)
            latest = None
        else:
            given = self._given(r, y, inputs)
            results = self._recorded(given) if self._recorded else None
            latest = given, self._take(given) if results is None else results
            u, _, xhat, state = split(latest[1].copy(), self._found_sizes)
        if not math.isfinite(sum(state.tolist(), u[0])):
            if self._linear:
                self._linear.clear()
            raise ValueError(
                "The controller's state overflows: a value is too large, or the controller has "
                "diverged. The step was not taken."
            )
        self._state = state
        self._xhat = xhat
        self._latest = latest
        self._count += 1
        self._missing = 0 if is_complete else np.where(np.isnan(y), self._missing + 1, 0)
        return u

    def applied(self, u: ArrayLike) -> None:
        """Report, after `step`, that another input really acted on the plant.

        The observer, the anti-windup and the rate limits then use it in place of the controller's
        own. It serves manual mode, and limiters that the controller does not know.

        Parameters
        ----------
        u : array_like
            One value for each actuator, in order or by label.
        """
        u = as_sample(u, "u", self._labels["u"], "actuator")
        if self._count == 0:
            raise ValueError(
                "applied says what became of the latest step's input, and there has been no step. "
                "To start from an input, use reset(u=)."
            )
        state, sample, action = self._latest_sample()
        self._state = np.concatenate(self._step.update(state, sample, action.overridden(u)))

    def __repr__(self) -> str:
        labels = self._labels
        taken = listing([*labels["r"], *labels["y"], *labels["w"]])
        return (
            f"<ControllerStepper from {taken} to {listing(labels['u'])}, dt={self._servo.model.dt}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        given, results = self._latest_step() if self._count else (None, None)
        progress = {"state": self._state, "xhat": self._xhat, "count": self._count}
        progress |= {"first_input": self._first_input, "given": given, "found": results}
        progress["missing"] = self.missing.tolist()
        names = {"format": FORMAT, "references": self._servo.reference_labels}
        return names | {"servo": stored.to_record(self._servo), "now": encode(progress)}

    def __setstate__(self, record: dict[str, Any]) -> None:
        require_format(record)
        servo = stored.from_record(record["servo"])
        now = decode(record["now"])
        servo = replace(servo, reference_labels=tuple(record["references"]))
        ControllerStepper.__init__(self, servo, now["xhat"])
        if record["format"] < 4:
            for key in ("state", "given"):
                now[key] = without_prediction(self._step.observer, now[key])
        self._state = now["state"]
        self._missing = np.array(now.get("missing", 0), int)
        self._count = now["count"]
        self._first_input = now["first_input"]
        self._latest = (now["given"], now["found"]) if self._count else None

    def _given(self, r: Any, y: Any, w: Any) -> Array:
        """Return what this step takes: ``[the state, r, y, w, t]``."""
        given = np.zeros(sum(self._given_sizes))
        given[: len(self._state)] = self._state
        _, xi, _, _, *signals, t = split(given, self._given_sizes)
        for signal, value in zip(signals, (r, y, 0 if w is None else w)):
            signal[:] = value
        t[0] = self._count * self._period
        if self._count == 0 and self._first_input is not None:
            inverse = self._servo.Ki_inverse
            xi[:] = self._step.bumpless(*self._unpacked(given), self._first_input, inverse).xi
        return given

    def _unpacked(self, given: Array) -> tuple[State, Sample]:
        *parts, r, y, w, t = split(given, self._given_sizes)
        state = State(*parts)
        return state, self._step.with_transit(state, Sample(t[0], r, y, w, self._params))

    def _take(self, given: Array) -> Array:
        """Return what a step gives: ``[u, unsaturated, xhat, the next state]``."""
        state, sample = self._unpacked(given)
        action = self._step.control(state, sample)
        following = self._step.update(state, sample, action)
        return np.concatenate([action.u, action.unsaturated, action.xhat, *following])

    def _record(self) -> CheckedStep | None:
        """Record the step now, if that can be done, so that no later one waits for it."""
        if len(self._state) <= MOST_RECORDED:
            sizes = sum(self._given_sizes), sum(self._found_sizes)
            has_covariance = self._step.observer.kind == "extended"
            with suppress(UntraceableError, ValueError), np.errstate(all="ignore"):
                return CheckedStep(self._take, sizes, uses_slopes=has_covariance)
        return None

    def _latest_sample(self) -> tuple[State, Sample, Action]:
        given, results = self._latest_step()
        u, v, xhat, _ = split(results, self._found_sizes)
        return *self._unpacked(given), Action(u, u, v, xhat)

    def _latest_step(self) -> tuple[Array, Array]:
        if self._latest is not None:
            return self._latest
        assert self._linear is not None
        signals, results = self._linear.latest()
        return np.append(signals, (self._count - 1) * self._period), results


class _LinearStep:
    """A linear controller's step with every measurement, as two products around its limiter.

    They act on the one vector ``[z, xi, previous, r, y, w, 1, the limiter's results]``.
    """

    @staticmethod
    def suits(servo: Servo) -> bool:
        """Tell whether a controller is linear, and has no algebraic loop and no predictor."""
        if servo.law.predictor is not None:
            return False
        return servo.live_step.is_affine and not servo.maps.estimate[:, -len(servo.law.K) :].any()

    def __init__(self, servo: Servo, state_sizes: list[int]) -> None:
        step = servo.live_step
        point = servo.point
        limited = servo.limiter.sizes
        sample = step.sample_at_rest({})
        sizes = [*state_sizes[:3], len(sample.r), len(sample.y), len(sample.w)]

        # The slopes come from the step on unit vectors, and the constants from the step at rest.
        on_columns = step_on_columns(*parts_of(servo.observer)[:2], servo.law, live=True)
        self._before, self._after = _around_limiter(on_columns, unit_signals(*sizes, 1, *limited))
        state = step.start(0.0, point.x, point.y, point.u, {})
        results = [step.u0, np.zeros(limited[1]), state.previous]
        rest = [*state[:3], sample.r, sample.y, sample.w, np.ones(1), *results]
        for matrix, at_rest in zip((self._before, self._after), _around_limiter(step, rest)):
            matrix[:, sum(sizes)] = at_rest - matrix @ np.concatenate(rest)

        self._signals = np.concatenate(rest)
        self._found = np.zeros(len(self._before))
        self._parts = split(self._signals, sizes)
        self._state = self._signals[: sum(state_sizes)]
        self._results = self._signals[sum(sizes) + 1 :]
        self._u = self._results[: limited[0]]
        self._xhat = self._found[sum(limited) :]
        self._limit = servo.limiter.bound(self._found[: sum(limited)], self._results)

    def take(self, state: Array, r: Any, y: Any, w: Any) -> tuple[Array, Array, Array]:
        """Return the input, the estimate and the next state."""
        parts = self._parts
        self._state[:] = state
        parts[3][:] = r
        parts[4][:] = y
        if w is not None:
            parts[5][:] = w
        self._before.dot(self._signals, out=self._found)
        self._limit()
        return self._u.copy(), self._xhat.copy(), self._after.dot(self._signals)

    def clear(self) -> None:
        """Forget results that are not finite, since zero times those is not zero."""
        self._results[:] = 0

    def latest(self) -> tuple[Array, Array]:
        """Return the latest step's state and signals; and its ``u``, ``v`` and ``xhat``."""
        v = self._found[: len(self._u)]
        return np.concatenate(self._parts), np.concatenate([self._u, v, self._xhat])


def _around_limiter(step: Step, signals: list[Array]) -> tuple[Array, Array]:
    """Return the limiter's arguments with the estimate; and the next state, given its results."""
    z, xi, previous, r, y, w, _, u, integrand, remembered = signals
    state = State(z, xi, previous)
    sample = Sample(0.0, r, y, w, {})
    xhat = step.estimate(state, sample, u)
    before = [step.unsaturated(sample, xhat, xi), step.error(sample, xhat, xi), previous, xhat]
    xi_next = step.integrate(sample, xhat, xi, u, integrand)
    after = [step.advance(state, sample, u), xi_next, remembered]
    return np.concatenate(before), np.concatenate(after)
