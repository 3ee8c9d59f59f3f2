"""Run a linear observer ``dz/dt = F z + G w`` over a log of ``w = [y; u]``.

A continuous observer is discretised exactly, for signals that are linear between their samples (a
first-order hold)::

    z[k+1] = Phi z[k] + Gamma0 w[k] + Gamma1 (w[k+1] - w[k])

For a signal with a zero-order hold, the column of ``Gamma1`` is zero.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..display.progress import Progress
from ..model.operating_point import OperatingPoint
from ..model.recording import Recording, even_step
from ..model.signals import Angles
from ..numerics.angles import wrapped, wrapped_at
from ..numerics.dense import Array
from ..numerics.recursion import Recursion, apply_each, run_varying
from ..numerics.sampling import held_input_maps
from ..observer.dynamics import ObserverDynamics
from ..observer.linear import Observer
from ..observer.linear_dynamics import LinearDynamics
from ..observer.parts import dynamics_of, parts_of
from ..symbolic.drivers.follow import Follower, Path, Route, route_for, traced_or_plain
from .results import Estimates, require_finite

#: About this many numbers are worked on at a time, so that they stay in the cache.
CHUNK = 65_536
#: With even steps a chunk is a whole number of blocks of this many samples, and at least so many.
BLOCK = 512
MIN_BLOCKS = 8
#: With uneven steps a chunk has at least this many samples.
MIN_UNEVEN_CHUNK = 32
#: In NumPy a step of a linear observer takes this many times as long as a small filter's.
STEP_COST = 0.3


def replay_linear(
    observer: Observer,
    point: OperatingPoint,
    angles: Angles,
    record: Recording,
    initial_estimate: Array,
    hold: bool,
    progress: Progress,
) -> Estimates:
    """Return the estimates. With ``hold`` the inputs are held between samples, not interpolated."""
    if angles.states.size:
        initial_estimate = point.x + wrapped_at(initial_estimate - point.x, angles.states)
    if angles.sensors.size:
        record = _unwrapped(
            dynamics_of(observer, point, angles, live=True), record, initial_estimate
        )
    if point.given:
        record = replace(record, signals=record.signals - np.append(point.y, point.u)[:, None])
    estimates = _replay(observer, record, initial_estimate - point.x, hold, progress)
    if point.given or angles.states.size:
        estimates = estimates._replace(values=wrapped_at(estimates.values + point.x, angles.states))
    return estimates


def _unwrapped(dynamics: ObserverDynamics, record: Recording, initial_estimate: Array) -> Recording:
    """Return a log in which each angle is on the turn nearest to the observer's prediction."""
    assert isinstance(dynamics, LinearDynamics)
    signals = record.signals.copy()
    angles = dynamics.angles.sensors
    p = record.nsensors
    if not dynamics.model.discrete:
        # Between samples a reading is taken to go the short way.
        predicted = dynamics.outputs(0.0, initial_estimate, record.u[0], {})[angles]
        signals[angles] = np.unwrap(np.column_stack([predicted, signals[angles]]))[:, 1:]
        return replace(record, signals=signals)

    def advance(t: float, state: Array, row: Array) -> Array:
        return dynamics.advance(t, state, row[:p], row[p:], {})

    def run(route: Route | None) -> Array:
        rows = signals.T
        start = dynamics.start(0.0, initial_estimate, None, record.u[0], {})
        follower = Follower(advance, None, (len(start), len(signals)), route)
        return follower.follow(start, Path.through(record.times, rows[:-1], rows[:-1]))

    states = traced_or_plain(partial(route_for, len(record.times), STEP_COST), run)[0]
    point = dynamics.point
    predictions = dynamics.prediction(states.T).T  # of y - D u
    predicted = (point.y + predictions + (record.u - point.u) @ dynamics.model.D.T).T[angles]
    signals[angles] = predicted + wrapped(signals[angles] - predicted)
    return replace(record, signals=signals)


def _replay(
    observer: Observer, record: Recording, initial_estimate: Array, hold: bool, progress: Progress
) -> Estimates:
    """Do as `replay_linear`, in deviations and with no angles."""
    count = len(record.times)
    parts = parts_of(observer)
    order = observer.nstates
    z0 = observer.initial_state(initial_estimate, record.y[0], record.u[0])

    # The map from [z, y, u] to the innovation, and to the estimate unless that is z itself.
    state_is_estimate = parts.equations.holds_estimate and not observer.D.any()
    output_map = _innovation_map(observer)
    if not state_is_estimate:
        output_map = np.vstack([output_map, np.hstack([observer.C, observer.D])])

    # With time along the rows, these products of few signals and many samples are far quicker.
    states = np.empty((count, order))
    outputs = np.empty((len(output_map), count))
    for part, z, w in _chunks(observer, record, z0, hold):
        states[part] = z
        np.add(output_map[:, :order] @ z.T, output_map[:, order:] @ w.T, out=outputs[:, part])
        if not np.isfinite(z[-1]).all():
            require_finite(z, record.times[part], "the observer is unstable.")
        progress(part.stop / count)
    innovations, xhat = np.split(outputs, [len(parts.model.C)])
    return Estimates(states if state_is_estimate else xhat.T, innovations.T, states)


def _innovation_map(observer: Observer) -> Array:
    """Return the map from ``[z, y, u]`` to the innovation ``y - D u - C xhat``.

    Where ``z`` is the estimate from before the measurement, that stands for ``xhat``.
    """
    parts = parts_of(observer)
    C = parts.model.C
    D = parts.model.D
    xhat = np.hstack([observer.C, observer.D])
    if parts.equations.holds_estimate:
        xhat = np.eye(*xhat.shape)
    y_minus_Du = np.hstack([np.zeros((len(C), observer.nstates)), np.eye(len(C)), -D])
    return y_minus_Du - C @ xhat


def _chunks(
    observer: Observer, record: Recording, start: Array, hold: bool
) -> Iterator[tuple[slice, Array, Array]]:
    """Yield each chunk of the log, with the observer's states and signals there as rows."""
    F = observer.A
    G = observer.B
    if parts_of(observer).model.discrete or len(F) == 0:
        return _even_chunks(Recursion(F, G), None, record, start)
    interpolated = np.arange(G.shape[1]) < (record.nsensors if hold else G.shape[1])
    step = even_step(record.times)
    if step is None:
        return _uneven_chunks(F, G, interpolated, record, start)
    Phi, Gamma0, Gamma1 = (stack[0] for stack in held_input_maps(F, G, np.array([step])))
    Gamma1 = Gamma1 * interpolated
    # In the state s = z - Gamma1 w, the next sample of w drops out of the recursion:
    #     s[k+1] = Phi s[k] + (Gamma0 + Phi Gamma1 - Gamma1) w[k]
    return _even_chunks(Recursion(Phi, Gamma0 + Phi @ Gamma1 - Gamma1), Gamma1, record, start)


def _even_chunks(
    recursion: Recursion, Gamma1: Array | None, record: Recording, state: Array
) -> Iterator[tuple[slice, Array, Array]]:
    if Gamma1 is not None:
        state = state - Gamma1 @ record.signals[:, 0]
    blocks = max(CHUNK // max(len(state), 4) // BLOCK, MIN_BLOCKS)
    for part in _slices(len(record.times), blocks * BLOCK):
        w = record.signals[:, part].T
        states = recursion.run(state, w)
        state = states[-1]
        z = states[:-1]
        if Gamma1 is not None:
            z = z + w @ Gamma1.T
        yield part, z, w


def _uneven_chunks(
    F: Array, G: Array, interpolated: Array, record: Recording, state: Array
) -> Iterator[tuple[slice, Array, Array]]:
    for part in _slices(len(record.times), max(CHUNK // F.size, MIN_UNEVEN_CHUNK)):
        with_next = slice(part.start, part.stop + 1)
        w = record.signals[:, with_next].T
        z = state[None]
        if len(w) > 1:
            steps, which = np.unique(np.diff(record.times[with_next]), return_inverse=True)
            Phi, Gamma0, Gamma1 = (stack[which] for stack in held_input_maps(F, G, steps))
            changes = np.diff(w, axis=0) * interpolated
            forcing = apply_each(Gamma0, w[:-1]) + apply_each(Gamma1, changes)
            z = run_varying(state, Phi, forcing)
        state = z[-1]
        length = part.stop - part.start
        yield part, z[:length], w[:length]


def _slices(count: int, size: int) -> Iterator[slice]:
    return (slice(start, min(start + size, count)) for start in range(0, count, size))
