"""A linear loop with limits is linear for as long as its limiter stays in one affine piece."""

import math
from dataclasses import replace

import numpy as np

from ...controller.matrices import Limiter, unit_signals
from ...controller.servo import Servo
from ...numerics.dense import Array, eigenvalues
from ...numerics.recursion import Recursion, apply_each, run_stack
from ...numerics.sampling import held_input_maps
from ..assembly import Assembly, Loop
from .timeline import Drive, Signals, step_maps

#: A step in which the piece changes is cut into this many, and again, this many times.
CUTS = 32
DEPTH = 2
#: Changes are looked for at this many points per radian of the fastest pole, and no more in all.
RESOLUTION = 4
MOST_POINTS = 400_000
#: A piece is run for so many points at a time, at least and at most.
SHORTEST_RUN = 128
LONGEST_RUN = 4096
#: A piece still holds where the limiter differs from it by this fraction of its terms.
SAME_PIECE = 1e-10
#: Of the changes of piece that are worth following, this share may come at the very start.
EARLY_SHARE = 0.25
#: With a right model the feedthrough cancels. A loop gain below this is the round-off of that.
LOOP_GAIN_ROUND_OFF = 1e-13
#: With more points than this between two times, an ordinary integrator would find the loop stiff.
STIFF_POINTS = 50
#: Steps that differ by less than this fraction are even.
EVEN_STEPS = 1e-10


class TooManyPieces(Exception):
    """The piece changes so often that an ordinary integrator is quicker."""


class LureLoop:
    """The loop as matrices on ``[state, outside, 1]`` and on the limiter's results.

    The state is ``[x, the delay states, z, xi, previous]``, and ``outside`` is
    ``[r, loads, v]``, with the signals of `delays` if it is cut there. With no limits
    there are no results, and the loop is closed in the matrices.
    If the plant has the model's states, the error ``e = T x - z`` stands in place of ``z``: the
    round-off of a large observer gain then cannot reach the plant.
    """

    def __init__(self, loop: Loop, servo: Servo) -> None:
        is_cut = loop.hold.is_long
        self._loop = loop = replace(loop, hold=loop.hold.shortened())
        assembly = Assembly(loop, loop.same_order, servo.limits is None, is_cut)
        linear = len(assembly.signals["next"])
        loads = [k for i in range(len(loop.plant.inputs)) for k in assembly.columns_of(i)]
        outside = [*assembly.columns_of("r"), *loads, *assembly.columns_of("v")]
        outside += [*assembly.columns_of("c") * is_cut, *assembly.columns_of("transit")]
        results = (0, 0, 0) if servo.limits is None else servo.limiter.sizes
        signals = unit_signals(linear, results[2], len(outside), 1, *results)
        state, previous, given, _, u, integrand, remembered = signals
        self.order = linear + len(previous)
        self.width = linear + len(previous) + len(outside) + 1

        def placed(name: str) -> Array:
            rows = assembly.signals[name]
            known = rows[:, :linear] @ state + rows[:, outside] @ given
            return known if servo.limits is None else known + rows[:, assembly.columns["u"]] @ u

        self._outputs = {name: placed(name) for name in ("y", "u", "x", "xhat")}
        self.command = self._outputs["u"]
        self.advance = placed("next")
        self.limiter = None
        self._pieces: dict[bytes, Array] = {}
        self.has_algebraic_loop = False
        if servo.limits is None:
            return
        v = placed("unsaturated")
        error = placed("tracking_error")
        self.has_algebraic_loop = abs(v[:, self.width :]).max() > LOOP_GAIN_ROUND_OFF
        feedthrough = error @ u.T
        self.limiter = Limiter(servo.step, feedthrough) if feedthrough.any() else servo.limiter
        self.into_limiter = np.vstack([v, error, previous])[:, : self.width]
        # The integrators take the limiter's integrand in place of the error.
        integrators = assembly.columns["xi"][: len(error)]
        self.advance[integrators] = loop.law.discrete * state[integrators] + integrand
        self.advance = np.vstack([self.advance, remembered])

    def in_coordinates(self, states: Array) -> Array:
        """Return a state with ``z``, or a row for each of several, as this loop keeps it."""
        loop = self._loop
        if not loop.same_order:
            return states
        T = loop.equations.T @ loop.wiring.require_state_map("")
        order, n = T.shape
        separated = states.copy()
        separated[..., n : n + order] = states[..., :n] @ T.T - states[..., n : n + order]
        return separated

    def fastest_pole(self) -> float:
        """Return the size of the fastest pole within the limits, a rate limiter's lag aside."""
        assert self.limiter is not None
        linear = self.order - self.limiter.sizes[2]
        return float(abs(eigenvalues(self.closed_by(self.into_limiter)[0][:linear, :linear])).max())

    def outputs(self, states: Array, outside: Array) -> Signals:
        """Return the loop's signals."""
        columns = np.hstack([states, outside])
        if self.limiter:
            results = self.limiter.graph.at_rows(columns @ self.into_limiter.T)
            columns = np.hstack([columns, results])
        return {name: columns @ rows.T for name, rows in self._outputs.items()}

    def piece_at(self, state: Array, outside: Array) -> Array:
        """Return the map from ``[state, outside, 1]`` to the limiter's results, near a point."""
        if self.limiter is None:
            return np.zeros((0, self.width))
        point = self.into_limiter @ np.append(state, outside)
        key = self.limiter.branches(point).tobytes()
        if key not in self._pieces:
            affine = self.limiter.graph.affine_piece(point)
            self._pieces[key] = affine[:, :-1] @ self.into_limiter
            self._pieces[key][:, -1] += affine[:, -1]
        return self._pieces[key]

    def closed_by(self, piece: Array) -> tuple[Array, Array]:
        """Return ``A`` and ``B`` of the loop in one piece."""
        closed = self.advance[:, : self.width] + self.advance[:, self.width :] @ piece
        return closed[:, : self.order], closed[:, self.order :]

    def first_departure(self, piece: Array, states: Array, outside: Array) -> int | None:
        """Return the first row, after the one that a piece was taken at, where it does not hold."""
        assert self.limiter is not None
        known = np.hstack([states, outside])
        given = known @ self.into_limiter.T
        differences = abs(self.limiter.graph.at_rows(given) - known @ piece.T)
        has_left = (differences > SAME_PIECE * (abs(known) @ abs(piece).T + abs(given))).any(axis=1)
        has_left[0] = False
        return int(has_left.argmax()) if has_left.any() else None


def sampled_states(lure: LureLoop, state: Array, outside: Array, forcing: Array) -> Array:
    """Return the state of a discrete loop at each sample. ``forcing`` adds to the next state."""
    states = np.empty((len(outside), lure.order))
    done = 0
    states[0] = state
    length = LONGEST_RUN if lure.limiter else len(outside)
    # Setting up a piece takes as long as this many samples, taken one at a time.
    shortest = max(SHORTEST_RUN, 2 * lure.order**2)
    is_short = lure.limiter is not None and len(outside) <= shortest
    while done + 1 < len(outside):
        if is_short:
            part = slice(done, done + max(shortest, min(2 * done, LONGEST_RUN)) + 1)
            states[part] = _sample_by_sample(lure, states[done], outside[part], forcing[part])
            done = min(part.stop, len(outside)) - 1
            length = 4 * shortest
            is_short = False
            continue
        part = slice(done, done + length + 1)
        piece = lure.piece_at(states[done], outside[done])
        A, B = lure.closed_by(piece)
        w = outside[part] @ B.T + forcing[part]
        run = Recursion(A, np.eye(len(A))).run(states[done], w[:-1])
        change = lure.first_departure(piece, run, outside[part]) if lure.limiter else None
        reach = len(run) - 1 if change is None else change
        states[done : done + reach + 1] = run[: reach + 1]
        done = done + reach
        length = min(max(4 * reach, shortest), LONGEST_RUN)
        is_short = change is not None and reach < shortest
    return states


def _sample_by_sample(lure: LureLoop, state: Array, outside: Array, forcing: Array) -> Array:
    """Each row is ``[state, the limiter's arguments]``, and one product gives the next row."""
    assert lure.limiter is not None
    order = lure.order
    width = lure.width
    into = lure.into_limiter
    lift = np.vstack([np.eye(order), into[:, :order]])
    A = lure.advance[:, :order]
    results = lure.advance[:, width:]
    moving = lift @ np.hstack([A, np.zeros((order, len(into))), results])
    forced = np.vstack([state, (outside @ lure.advance[:, order:width].T + forcing)[:-1]])
    rows = forced @ lift.T
    rows[:, order:] += outside @ into[:, order:].T

    latest = np.zeros(len(lift) + len(into))
    head = latest[: len(lift)]
    limit = lure.limiter.bound(head[order:], latest[len(lift) :])
    for row in rows:
        row += moving.dot(latest)
        head[:] = row
        limit()
    return rows[:, :order]


class ContinuousLoop:
    """Follows a continuous loop exactly, from piece to piece."""

    def __init__(self, lure: LureLoop) -> None:
        self._lure = lure
        self._steps: dict[tuple[bytes, float], tuple[Recursion, Array, Array]] = {}
        self._changes = 0
        self._most_changes = math.inf

    def states(self, state: Array, drive: Drive) -> Array:
        """Return the state at each of the drive's times."""
        lure = self._lure
        times = drive.times
        if lure.limiter is None or len(times) == 1:
            outside = drive.rows()
            return self._linear(lure.piece_at(state, outside[0]), state, times, outside)
        parts = math.ceil(RESOLUTION * lure.fastest_pole() * np.diff(times).max())
        if parts <= STIFF_POINTS:
            self._most_changes = 30 + lure.order**2 / 10 + len(times) / 1000
        parts = max(min(parts, MOST_POINTS // len(times)), 1)
        grid = np.interp(np.arange(parts * (len(times) - 1) + 1) / parts, range(len(times)), times)
        return self._limited(state, grid, drive.at(grid).rows(), DEPTH)[::parts]

    def _limited(self, state: Array, times: Array, outside: Array, depth: int) -> Array:
        states = np.empty((len(times), len(state)))
        done = 0
        length = 2 * SHORTEST_RUN
        states[0] = state
        while done + 1 < len(times):
            part = slice(done, done + length + 1)
            piece = self._lure.piece_at(states[done], outside[done])
            run = self._linear(piece, states[done], times[part], outside[part])
            change = self._lure.first_departure(piece, run, outside[part])
            reach = len(run) - 1 if change is None else change
            states[done : done + reach + 1] = run[: reach + 1]
            done = done + reach
            length = min(max(8 * reach, SHORTEST_RUN), LONGEST_RUN)
            if change is None or depth == 0 or not np.isfinite(states[done - 1]).all():
                continue
            if depth == DEPTH:
                self._changes += 1
                if self._changes > self._most_changes * (EARLY_SHARE + done / len(times)):
                    raise TooManyPieces
            shares = np.arange(CUTS + 1)[:, None] / CUTS
            between = outside[done - 1] + shares * (outside[done] - outside[done - 1])
            cuts = (times[done] - times[done - 1]) * shares[:, 0]
            states[done] = self._limited(states[done - 1], cuts, between, depth - 1)[-1]
        return states

    def _linear(self, piece: Array, state: Array, times: Array, outside: Array) -> Array:
        if len(times) == 1:
            return state[None]
        lengths = np.diff(times)
        if np.ptp(lengths) > EVEN_STEPS * lengths[0]:
            Phi, hold, ramp = step_maps(*self._lure.closed_by(piece), times)
            forcing = apply_each(hold, outside[:-1]) + apply_each(ramp, np.diff(outside, axis=0))
            return run_stack(state, Phi, forcing)
        length = (times[-1] - times[0]) / len(lengths)
        key = (piece.tobytes(), float(f"{length:.10e}"))
        if key not in self._steps:
            Phi, hold, ramp = held_input_maps(*self._lure.closed_by(piece), np.array([length]))
            self._steps[key] = Recursion(Phi[0], np.eye(len(state))), (hold - ramp)[0].T, ramp[0].T
        recursion, from_start, from_end = self._steps[key]
        return recursion.run(state, outside[:-1] @ from_start + outside[1:] @ from_end)
