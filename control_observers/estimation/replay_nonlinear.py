"""Run a nonlinear observer over a log."""

from functools import partial

import numpy as np

from ..display.progress import Progress
from ..model.nonlinear_plant import Params
from ..model.recording import Recording
from ..numerics.angles import wrapped_at
from ..numerics.dense import Array
from ..numerics.integrate import Integrator
from ..numerics.staging import is_numeric
from ..observer.dynamics import ObserverDynamics
from ..symbolic.drivers.follow import Follower, Path, Route, at_each_row, route_for, traced_or_plain
from .results import Estimates, require_finite

#: A large initial covariance falls by many decades at once, and the tolerance must follow it down.
#: So the first step is taken in parts that grow geometrically.
FIRST_STEP = np.append(0, 8.0 ** np.arange(-20, 1))
#: In NumPy a sample takes this many times as long as a small filter's step: where the model is
#: discrete, and where it must be integrated.
DISCRETE_COST = 1
INTEGRATED_COST = 7


def replay_nonlinear(
    dynamics: ObserverDynamics,
    record: Recording,
    initial_estimate: Array,
    hold: bool,
    params: Params,
    progress: Progress,
) -> Estimates:
    """Return the estimates. With ``hold`` the inputs are held between samples, not interpolated."""
    model = dynamics.model
    replay = _Replay(dynamics, record, params, progress)
    z0 = dynamics.start(record.times[0], initial_estimate, record.y[0], record.u[0].copy(), params)
    cost = DISCRETE_COST if model.dt and not model.is_sampled else INTEGRATED_COST
    choose_route = partial(route_for, len(record.times), cost)
    estimates, path = traced_or_plain(choose_route, lambda route: replay.run(route, z0, hold))
    return estimates._replace(path=path)


class _Replay:
    """One observer and one log, which can be run by a trace or in NumPy."""

    def __init__(
        self, dynamics: ObserverDynamics, record: Recording, params: Params, progress: Progress
    ) -> None:
        self.model = dynamics.model
        self.dynamics = dynamics
        self.record = record
        self.params = params
        self.progress = progress
        self.signals = record.signals.T.copy()  # a row [y, u] for each time
        self.n = len(self.model.states)
        self.p = record.nsensors

    def run(self, route: Route | None, z0: Array, hold: bool) -> Estimates:
        times = self.record.times
        angles = self.dynamics.angles
        signals = self.signals
        integrator = None if self.model.dt else Integrator(self.dynamics.tolerance)
        path, at_samples = self._path(hold)
        follower = Follower(self._advance, integrator, (len(z0), signals.shape[1]), route)
        states = follower.follow(z0, path, self.progress)[at_samples]
        require_finite(states, times, "the observer is unstable there.")
        outputs = at_each_row(self._outputs, route, times, states, signals)
        if route:
            route.tracer.check_along(self._advance, times, states, signals)
        xhat = wrapped_at(outputs[:, : self.n], angles.states)
        innovations = wrapped_at(outputs[:, self.n :], angles.sensors)
        self.progress(1.0)
        return Estimates(xhat, innovations, states, self.dynamics.covariances(states))

    def _path(self, hold: bool) -> tuple[Path, Array | slice]:
        """Return the steps, and which of the states along them are at the samples."""
        times = self.record.times
        starts = self.signals[:-1]
        changes = wrapped_at(np.diff(self.signals, axis=0), self.dynamics.angles.sensors)
        if hold:
            changes[:, self.p :] = 0
        path = Path.through(times, starts, starts + changes)
        if self.model.dt or len(times) == 1:
            return path, slice(None)

        # Replace the first step by its parts.
        offsets = path.lengths[0] * FIRST_STEP
        signals = starts[0] + FIRST_STEP[:, None] * changes[0]
        first = Path(times[0] + offsets[:-1], np.diff(offsets), signals[:-1], signals[1:])
        path = Path(*(np.concatenate([parts, steps[1:]]) for parts, steps in zip(first, path)))
        return path, np.append(0, np.arange(len(first.times), len(path.times) + 1))

    def _advance(self, t: float, z: Array, signals: Array) -> Array:
        if self.model.dt and is_numeric(z):
            require_finite(z[None], np.array([t]), "the observer is unstable there.")
        return self.dynamics.advance(t, z, signals[: self.p], signals[self.p :], self.params)

    def _outputs(self, t: float, z: Array, signals: Array) -> Array:
        y = signals[: self.p]
        u = signals[self.p :]
        if self.dynamics.kind == "scheduled":  # its model is only that of the first point
            innovation = self.dynamics.innovation(t, z, y, u, self.params)
        else:
            innovation = y - self.model.h(t, z[: self.n], u, self.params)
        return np.concatenate([self.dynamics.estimate(t, z, y, u, self.params), innovation])
