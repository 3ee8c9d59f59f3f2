"""The closed-loop runs of a controller's self-test. An observer alone is one with no actuators.

Each signal is as large as makes its effect on the input like that of the others, so that a fault
in any one gain shows. The plant is the observer's own model, with noise on its sensors.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...controller.servo import Servo
from ...controller.step import Action, Sample, State, Step
from ...numerics.angles import wrapped_at
from ...numerics.dense import Array, split
from ..selftest import Rounding, Run, Runs, recorded_run, unrounded
from .design import private_copy, with_constants

#: Each run has this many samples. The first sensor misses the one below, and then they all do.
SAMPLES = 8
GAP = 4
#: A run that has not reached its limit or its wrap is tried this often, each time so much larger.
ATTEMPTS = 8
GROWTH = 3.0
#: The effect of a signal is measured with a deviation of this fraction of it, and of 1.
PROBE = 1e-4
#: No signal of a nonlinear design deviates by more than this fraction of itself and of 1.
LARGEST_NONLINEAR = 0.1
#: Each signal moves an input by this share of its range, so that most samples are within limits.
SHARE_OF_RANGE = 0.05


class _Trial(NamedTuple):
    """A run before it is recorded."""

    start: Array  #: ``[xhat0, u]``, with NaN for no ``u``
    given: Array  #: a row ``[r, y, w]`` for each sample
    actions: list[Action]


def trial_runs(servo: Servo, step: Step, real: str, can_resume: bool) -> Runs:
    """Return runs with small signals and gaps, into each limit, and across pi with each angle."""
    bench = _Bench(servo, private_copy(step), can_resume)
    is_angle = np.isin(np.arange(-len(step.u0), len(step.point.x)), step.observer.angles.states)
    is_integrated = getattr(step.observer.model, "is_sampled", False)
    runs = Runs([], is_angle, not is_integrated and step.observer.kind != "extended")
    for attempt, is_enough in bench.plans():
        best: Run | None = None
        for count in range(ATTEMPTS):
            with suppress(ValueError), np.errstate(all="ignore"):  # a function has its domain
                trial = attempt(GROWTH**count)
                if best and not is_enough(trial):
                    continue
                run = recorded_run(bench.replay, trial.start, trial.given, runs, real)
                if np.isfinite(run.tolerance).all():
                    best = run
                    if is_enough(trial):
                        break
        runs.runs.extend([best] if best else [])
    return runs


class _Bench:
    def __init__(self, servo: Servo, step: Step, can_resume: bool) -> None:
        self._servo = servo
        self._step = step
        self._can_resume = can_resume
        self._random = np.random.default_rng(0)
        self._dt = float(servo.model.dt)
        point = step.point
        rest = step.sample_at_rest(servo.params)
        self._sizes = [len(rest.r), len(rest.y), len(rest.w)]
        self._rest = np.concatenate([point.x, rest.r, rest.y, rest.w])
        # The C code starts a covariance as at the operating point, whatever the guess.
        self._first_z = step.observer.start(0.0, point.x, None, point.u, servo.params)
        self._u_size = _input_sizes(step)
        self._scales = self._signal_sizes()

    def plans(self) -> Iterator[tuple[Callable[[float], _Trial], Callable[[_Trial], bool]]]:
        """Yield, for each run, how to attempt it ever harder, and whether it has done its job."""
        step = self._step
        limits = step.limits
        none = np.full(len(step.u0), np.nan)
        middle = step.u0 + self._u_size
        if limits is not None:
            middle = np.clip(middle, limits.low + self._u_size, limits.high - self._u_size)
        for u in (none, middle):
            yield partial(self._small_run, u), lambda trial: True
        for bound, side in ((limits.low, -1), (limits.high, 1)) if limits else ():
            near = np.where(np.isfinite(bound), bound - side * self._u_size / 4, step.u0)
            yield partial(self._large_run, near), partial(_has_reached, bound)
        for k in step.observer.angles.states.tolist():
            yield partial(self._wrapping_run, middle, k), partial(self._has_wrapped, k)

    def replay(self, start: Array, given: Array, rounded: Rounding) -> Array:
        """Return ``[u, xhat]`` at each sample of a recorded run."""
        actions = self._actions(self._step, start, lambda k, _: given[k], len(given), rounded)
        return np.array([np.append(each.u, self._step.reported(each.xhat)) for each in actions])

    def _small_run(self, u: Array, growth: float) -> _Trial:
        return self._run(1 / growth, u)

    def _large_run(self, u: Array, growth: float) -> _Trial:
        return self._run(GROWTH * growth, u)

    def _wrapping_run(self, u: Array, angle: int, growth: float) -> _Trial:
        return self._run(1.0, u, angle, 1 / growth)

    def _has_wrapped(self, angle: int, trial: _Trial) -> bool:
        angles = [self._step.reported(action.xhat)[angle] for action in trial.actions]
        return bool(np.ptp(angles) > np.pi)

    def _run(self, size: float, u: Array, angle: int | None = None, gap: float = 0.0) -> _Trial:
        """Close the loop from the input ``u``; with an ``angle``, from ``gap`` sizes below pi."""
        step = self._step
        observer = step.observer
        params = self._servo.params
        n = len(step.point.x)
        scales = size * self._scales
        noise = scales * self._random.uniform(-1, 1, (SAMPLES + 1, len(scales)))
        guess = step.point.x + noise[-1, :n]
        true_x = step.point.x + noise[0, :n]
        r = np.zeros(self._sizes[0])
        if angle is not None:
            guess[angle] = np.pi - gap * scales[angle]
            true_x[angle] = np.pi + scales[angle]
            y = observer.outputs(0.0, true_x, step.point.u, params)
            estimates = np.append(y - step.point.y, true_x - step.point.x)
            for k, index in step.wrapping.references.items() if step.wrapping else ():
                r[k] = estimates[index]

        # With no measurements, the observer runs on its model, and so is the plant.
        no_y = np.full(self._sizes[1], np.nan)
        plant = self._start(step, true_x)
        rows: list[Array] = []

        def sense(k: int, latest: Array) -> Array:
            nonlocal plant
            t = k * self._dt
            if k:
                inputs = step.law.inputs(latest, split(rows[-1], self._sizes)[2])
                plant = observer.advance(t - self._dt, plant, no_y, inputs, params)
            dr, dy, dw = split(noise[k, n:], self._sizes)
            inputs = step.law.inputs(latest, step.w0 + dw)
            x = observer.estimate(t, plant, no_y, inputs, params)
            y = wrapped_at(observer.outputs(t, x, inputs, params) + dy, observer.angles.sensors)
            y[: {GAP: 1, GAP + 1: len(y)}.get(k, 0)] = np.nan
            rows.append(np.concatenate([r + dr, y, step.w0 + dw]))
            return rows[-1]

        start = np.append(guess, u if self._can_resume else np.nan * u)
        actions = self._actions(step, start, sense, SAMPLES)
        return _Trial(start, np.array(rows), actions)

    def _actions(
        self,
        exact: Step,
        start: Array,
        given: Callable[[int, Array], Array],
        count: int,
        rounded: Rounding = unrounded,
    ) -> list[Action]:
        """Take some samples as the stepper does. ``given`` has their number and the last input."""
        step = _with_rounding(exact, rounded)
        guess, u = np.split(start, [len(step.point.x)])
        resumes = len(u) > 0 and np.isfinite(u).all()
        if not resumes:
            u = step.u0
        elif step.limits:
            u = step.limits.within(u)
        previous = u if step.limits and step.limits.rates else u[:0]
        pending = np.resize(u, step.law.pending)
        state = State(self._start(step, guess), step.first_xi(guess), previous, pending)
        actions = []
        for k in range(count):
            r, y, w = split(given(k, u), self._sizes)
            sample = Sample(k * self._dt, r, y, w, self._servo.params)
            sample = _with_transit(step, state, sample, rounded)
            if k == 0 and resumes and step.law.integrated:
                inverse = self._servo.Ki_inverse
                if step.law.error_gain is not None:
                    inverse = step.law.error_gain @ inverse
                state = step.bumpless(state, sample, u, inverse)
            # Each sample rounds afresh, so a bumpless start's terms no longer cancel exactly.
            step = _with_rounding(exact, rounded)
            state = State(*map(rounded, state))
            actions.append(step.control(state, sample))
            state = step.update(state, sample, actions[-1])
            u = actions[-1].u
        return actions

    def _start(self, step: Step, guess: Array) -> Array:
        if step.observer.kind == "extended":
            return np.append(guess, self._first_z[len(guess) :])
        return step.observer.start(0.0, guess, None, step.point.u, self._servo.params)

    def _signal_sizes(self) -> Array:
        """Return the deviation of each of ``[xhat0, r, y, w]`` that has the usual effect."""
        step = replace(self._step, limits=None)
        n = len(step.point.x)
        none = np.full(len(step.u0), np.nan)

        def effects(signals: Array) -> Array:
            actions = self._actions(step, np.append(signals[:n], none), lambda *_: signals[n:], 2)
            return np.array([each.u / self._u_size if len(none) else each.xhat for each in actions])

        probes = PROBE * (1 + abs(self._rest))
        sizes = np.ones(len(probes))
        with suppress(ValueError), np.errstate(all="ignore"):
            at_rest = effects(self._rest)
            for k, probe in enumerate(np.diag(probes)):
                effect = abs(effects(self._rest + probe) - at_rest).max()
                sizes[k] = probes[k] / effect if effect > PROBE**3 else 1.0
        if not (self._servo.has_matrices and step.wrapping is None):
            sizes = np.minimum(sizes, LARGEST_NONLINEAR * (1 + abs(self._rest)))
        return sizes


def _with_rounding(step: Step, rounded: Rounding) -> Step:
    """Return the step with its constants rounded, which rounds each term of each sum."""
    if rounded is unrounded:
        return step

    def declare(label: str, values: Array, meaning: str) -> Array:
        return rounded(values)

    # The law takes off the operating point that the observer adds, and in float that loses digits.
    # So each has its own rounding of it.
    observer = with_constants(step, declare).observer
    return replace(with_constants(step, declare), observer=observer)


def _with_transit(step: Step, state: State, sample: Sample, rounded: Rounding) -> Sample:
    """Return the sample with a predictor's transit. The C code rounds its effect at every term."""
    sample = step.with_transit(state, sample)
    if sample.transit is None or step.law.predictor is None:
        return sample
    effect = sample.transit.effect
    effect = effect + (rounded(effect) - effect) * np.sqrt(step.law.predictor.whole)
    return sample._replace(transit=sample.transit._replace(effect=effect))


def _has_reached(bound: Array, trial: _Trial) -> bool:
    """Tell whether each finite limit on one side has held its input back; if none, a rate limit."""
    is_free = np.isinf(bound)
    is_held = [action.saturated & ((action.u == bound) | is_free) for action in trial.actions]
    return bool((np.any(is_held, axis=0) | is_free).all() and np.any(is_held))


def _input_sizes(step: Step) -> Array:
    """Return how far each signal is to move each input."""
    limits = step.limits
    if limits is None:
        return np.maximum(SHARE_OF_RANGE * abs(step.u0), 1.0)
    # A limit on one side has a range as far as the operating point.
    bounds = np.where(np.isfinite([limits.low, limits.high]), [limits.low, limits.high], step.u0)
    ranges = abs(bounds[1] - bounds[0])
    sizes = np.where(ranges > 0, SHARE_OF_RANGE * ranges, 1.0)
    if limits.rates is None:
        return sizes
    slowest = np.minimum(-limits.rates.fall, limits.rates.rise)
    return np.minimum(sizes, slowest * limits.rates.horizon / 4)
