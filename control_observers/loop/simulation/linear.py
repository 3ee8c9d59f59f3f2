"""A linear plant under a linear controller, with or without limits, simulated exactly."""

import numpy as np

from ...controller.servo import Servo
from ...model.plant import LinearModel
from ...numerics.dense import Array
from ...numerics.recursion import apply_each, run_varying
from ..assembly import Loop
from .delays import delayed_states
from .pieces import ContinuousLoop, LureLoop, TooManyPieces, sampled_states
from .timeline import Drive, Signals, Timeline, step_maps


def simulate_linear(loop: Loop, servo: Servo, state: Array, drive: Drive) -> Signals | None:
    """Return ``y``, ``u``, ``x`` and ``xhat`` as rows; None if this is not the way to find them."""
    lure = LureLoop(loop, servo)
    if lure.has_algebraic_loop:
        return None
    if loop.wiring.dt:
        return _sampled(loop, lure, state, drive)
    state = lure.in_coordinates(state)
    try:
        return lure.outputs(ContinuousLoop(lure).states(state, drive), drive.rows())
    except TooManyPieces:
        return None


def _sampled(loop: Loop, lure: LureLoop, state: Array, drive: Drive) -> Signals:
    plant = loop.plant
    line = Timeline.of(drive.times, float(loop.wiring.dt), loop.hold)
    fine = drive.at(line.grid)
    n = plant.nstates
    outside = fine.rows()[line.samples]
    latest = line.latest[line.shown]
    # The loop's own matrices hold the loads over a sample; add what their change within it does.
    changes = np.zeros((len(outside), lure.order))
    if loop.hold.period and np.ptp(fine.loads, axis=0).any():
        held = fine.loads[line.samples][line.latest]
        moved = _between_samples(plant, line, np.zeros((len(outside), n)), fine.loads, -held)[1]
        changes[:-1, :n] = moved[line.samples[1:] - 1]
    changes = lure.in_coordinates(changes)

    # All the past commands, the plant's and the predictor's, start alike.
    m = len(loop.hold.actuators)
    first = state[n : n + m] if loop.hold.kept else np.zeros(m)
    if loop.law.pending:
        first = state[-m:]
        state = state[: -loop.law.pending]
    if loop.hold.is_long:
        state = np.delete(state, slice(n, n + m * loop.hold.whole))
    state = lure.in_coordinates(state)
    if loop.hold.is_long or loop.law.pending:
        states, outside = delayed_states(loop, lure, state, first, outside, changes)
    else:
        states = sampled_states(lure, state, outside, changes)
    at_samples = lure.outputs(states, outside)
    if loop.hold.period is None:
        return {name: rows[latest] for name, rows in at_samples.items()}

    commands = np.zeros(fine.loads.shape)
    commands[:, loop.hold.actuators] = line.commands(at_samples["u"], first)
    x = at_samples["x"][line.latest]
    if len(line.grid) > len(line.samples):
        x = _between_samples(plant, line, at_samples["x"], fine.loads, commands)[0]
    y = x @ plant.C.T + (fine.loads + commands) @ plant.D.T
    u = at_samples["u"][latest]
    xhat = at_samples["xhat"][latest]
    return {"y": y[line.shown], "u": u, "x": x[line.shown], "xhat": xhat}


def _between_samples(
    plant: LinearModel, line: Timeline, starts: Array, ramped: Array, held: Array
) -> tuple[Array, Array]:
    """Return the state at each point, started anew at each sample; and at each step's end."""
    if len(line.grid) == 1:
        return starts, starts[:0]
    A, hold, ramp = step_maps(plant.A, plant.B, line.grid)
    forcing = apply_each(hold, (ramped + held)[:-1]) + apply_each(ramp, np.diff(ramped, axis=0))
    carried = np.broadcast_to(A, (len(forcing), *A.shape[1:])).copy()
    restarted = forcing.copy()
    carried[line.samples[1:] - 1] = 0
    restarted[line.samples[1:] - 1] = starts[1:]
    states = run_varying(starts[0], carried, restarted)
    return states, apply_each(A, states[:-1]) + forcing
