"""Any plant under any controller, integrated from each point of the timeline to the next."""

from functools import partial
from typing import Any

import numpy as np

from ...numerics.dense import Array, split
from ...numerics.integrate import Integrator
from ...numerics.staging import branch, is_numeric
from ...symbolic.drivers.follow import (
    Follower,
    Path,
    Route,
    at_each_row,
    route_for,
    traced_or_plain,
)
from ...symbolic.libraries import UntraceableError
from ..feedback import Feedback, Outside
from .timeline import Drive, Signals, Timeline

#: The relative tolerance of the integration.
TOLERANCE = 1e-9
SIGNALS = ("y", "u", "x", "xhat")
#: In NumPy a point of each kind of loop takes so many times as long as a small filter's step.
CONTINUOUS_COST = 10
SAMPLED_COST = 2
#: With more past commands than this, recording a loop would take longer than it saves.
MOST_RECORDED_COMMANDS = 64
#: A sampled loop runs in parts, whose states have at most this many entries in all.
MOST_KEPT = 1_000_000


def simulate_nonlinear(feedback: Feedback, state: Array, drive: Drive) -> tuple[Signals, str]:
    """Return ``y``, ``u``, ``x`` and ``xhat`` at the drive's times, as rows; and the path taken."""
    if not feedback.wiring.dt:
        choose = partial(route_for, len(drive.times), CONTINUOUS_COST)
        return traced_or_plain(choose, _Continuous(feedback, state, drive).run)
    sampled = _Sampled(feedback, state, drive)
    return traced_or_plain(partial(route_for, len(sampled.times), SAMPLED_COST), sampled.run)


class _Continuous:
    def __init__(self, feedback: Feedback, state: Array, drive: Drive) -> None:
        self.feedback = feedback
        self.state = state
        self.times = drive.times
        self.signals = np.hstack([drive.r, drive.loads, drive.v])
        self._sizes = [rows.shape[1] for rows in (drive.r, drive.loads, drive.v)]

    def run(self, route: Route | None) -> Signals:
        times = self.times
        signals = self.signals
        plant = self.feedback.plant
        integrator = Integrator(TOLERANCE, "loop")
        shape = (len(self.state), signals.shape[1])
        follower = Follower(self._rate, integrator, shape, route, self._signal_sizes)
        states = follower.follow(self.state, Path.through(times, signals[:-1], signals[1:]))
        outputs = at_each_row(self._outputs, route, times, states, signals)
        if route:
            route.tracer.check_along(self._rate, times, states, signals)
        sizes = [len(plant.model.sensors), len(plant.hold.actuators), plant.n]
        return dict(zip(SIGNALS, np.hsplit(outputs, np.cumsum(sizes))))

    def _outside(self, signals: Array) -> Outside:
        return self.feedback.outside(*split(signals, self._sizes))

    def _rate(self, t: float, state: Array, signals: Array) -> Array:
        return self.feedback.advance(t, state, self._outside(signals), {})

    def _outputs(self, t: float, state: Array, signals: Array) -> Array:
        outputs = self.feedback.signals(self.feedback.instant(t, state, self._outside(signals), {}))
        return np.concatenate([outputs[name] for name in SIGNALS])

    def _signal_sizes(self, t: float, state: Array, signals: Array) -> Array:
        """A load adds to the input, and noise to the reading, so each is rounded as those are."""
        outside = self._outside(signals)
        now = self.feedback.instant(t, state, outside, {})
        inputs = self.feedback.plant.applied(now.x, now.action.u, outside.loads, 0)
        return np.concatenate([outside.r, inputs, now.sample.y])


class _Sampled:
    """A discrete system that goes from each point of the timeline to the next.

    Its state is ``[x, the commands from the latest back, the controller's state, xhat, the sizes
    of x]``. Its signals are ``[is a sample, is early, length, r, loads, the next loads, v]``. An
    early point is before the end of a delay's fraction of a sample.
    """

    def __init__(self, feedback: Feedback, state: Array, drive: Drive) -> None:
        self.feedback = feedback
        self.model = feedback.plant.model
        self.hold = feedback.setup.hold
        self.line = line = Timeline.of(drive.times, float(feedback.wiring.dt), self.hold)
        n = feedback.plant.n
        m = len(self.hold.actuators)
        estimates = len(feedback.servo.point.x)
        self._sizes = [n, m * (self.hold.kept + 1), len(state) - feedback.order, estimates, n]
        before = state[: feedback.order]
        after = state[feedback.order :]
        self._start = np.concatenate([before, np.zeros(m), after, np.zeros(estimates + n)])

        # A discrete plant has no values between its samples.
        points = np.arange(len(line.grid)) if self.hold.period else line.samples
        self._shown = line.shown if self.hold.period else line.latest[line.shown]
        self._points = points
        self.times = line.grid[points]
        self._is_sample = np.isin(points, line.samples)
        is_early = (line.latest - line.acting)[points] > self.hold.whole
        lengths = np.diff(self.times, append=self.times[-1])
        self._drive = fine = drive.at(self.times)
        flags = np.column_stack([self._is_sample, is_early, lengths])
        next_loads = np.vstack([fine.loads[1:], fine.loads[-1:]])
        self._signals = np.hstack([flags, fine.r, fine.loads, next_loads, fine.v])
        self._widths = [3, *(rows.shape[1] for rows in (fine.r, fine.loads, next_loads, fine.v))]

    def run(self, route: Route | None) -> Signals:
        """Record the whole loop if that can be done; else its plant alone."""
        if self._sizes[1] + self.feedback.servo.law.pending > MOST_RECORDED_COMMANDS:
            return self._run(None, route)
        try:
            return self._run(route, None)
        except UntraceableError:
            if route is None or not self.hold.period:
                raise
        return self._run(None, route)

    def _run(self, whole: Route | None, plant_alone: Route | None) -> Signals:
        times = self.times
        signals = self._signals
        n = self._sizes[0]
        integrator = Integrator(TOLERANCE, "plant") if self.hold.period else None
        self._plant = Follower(self._rate, integrator, (n, len(self.model.inputs)), plant_alone)
        loop = Follower(self._next_point, None, (len(self._start), signals.shape[1]), whole)
        x, u, xhat = self._follow(loop, whole)
        inputs = self._drive.loads.copy()
        first = self._start[n : n + u.shape[1]]
        inputs[:, self.hold.actuators] = self.line.commands(u[self._is_sample], first)[self._points]
        route = whole or plant_alone
        if route:
            route.tracer.check_along(self._rate, times, x, inputs)
            route.tracer.check_along(self._output, times, x, inputs)
        shown = self._shown
        y = at_each_row(self._output, route, times[shown], x[shown], inputs[shown])
        return {"y": y, "u": u[shown], "x": x[shown], "xhat": xhat[shown]}

    def _follow(self, loop: Follower, whole: Route | None) -> list[Array]:
        """Return ``x``, ``u`` and ``xhat`` at each point. The past commands are not kept."""
        start = self._start
        length = max(MOST_KEPT // len(start), 1)
        found = []
        for first in range(0, len(self.times), length):
            part = slice(first, first + length)
            times = self.times[part]
            signals = self._signals[part]
            states = loop.follow(start, Path(times, signals[:, 2], signals, signals))
            at = self._is_sample[part]
            if whole and at.any():
                whole.tracer.check_along(self._sample, times[at], states[:-1][at], signals[at])
            _, commands, _, xhat, _ = split(states[1:].T, self._sizes)
            x = states[:-1, : self._sizes[0]]
            found.append(
                [rows.copy() for rows in (x, commands[: len(self.hold.actuators)].T, xhat.T)]
            )
            start = states[-1]
        return [np.vstack(rows) for rows in zip(*found)]

    def _next_point(self, t: Any, state: Array, signals: Array) -> Array:
        (is_sample, is_early, length), _, loads, next_loads, _ = split(signals, self._widths)
        state = branch(is_sample > 0, lambda: self._sample(t, state, signals), lambda: state)
        x, commands, controller, xhat, size = split(state, self._sizes)

        hold = self.hold
        m = len(self.hold.actuators)
        acting = commands[m * hold.whole : m * (hold.whole + 1)]
        if hold.fraction:
            acting = np.where(is_early > 0, commands[-m:], acting)
        held = self.feedback.plant.entry @ acting
        row = np.concatenate([signals[:1] * 0 + t, signals[2:3], loads + held, next_loads + held])
        step = self._plant.quick_step if is_numeric(x) else self._plant.step
        moved = branch(length > 0, lambda: step(x, size, row), lambda: (x, size))
        return np.concatenate([moved[0], commands, controller, xhat, moved[1]])

    def _sample(self, t: Any, state: Array, signals: Array) -> Array:
        """Return the state once the controller has taken a sample."""
        feedback = self.feedback
        _, r, loads, _, v = split(signals, self._widths)
        x, commands, controller, _, size = split(state, self._sizes)
        earlier = commands[: -len(self.hold.actuators)]
        loop_state = np.concatenate([x, earlier, controller])
        now = feedback.instant(t, loop_state, feedback.outside(r, loads, v), {})
        following = feedback.step.update(now.state, now.sample, now.action)
        xhat = feedback.step.reported(now.action.xhat)
        return np.concatenate([x, now.action.u, earlier, *following, xhat, size])

    def _rate(self, t: float, x: Array, inputs: Array) -> Array:
        return self.model.f(t, x, inputs, self.model.params)

    def _output(self, t: float, x: Array, inputs: Array) -> Array:
        return self.model.h(t, x, inputs, self.model.params)
