"""Check a schedule between its points, on the exact plant there, and place more where needed."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..analysis.linear_loop import LinearLoop
from ..analysis.loop_analysis import analyse
from ..controller.nominal import state_feedback_loop
from ..controller.scheduled import ScheduledStep
from ..controller.servo import Servo
from ..controller.step import Sample, State
from ..errors import warn
from ..loop.assembly import Loop
from ..loop.hold import Hold
from ..loop.wiring import Wiring
from ..model.plant import LinearModel
from ..numerics.dense import Array, eigenvalues, split
from ..numerics.poles import polynomial_change
from ..observer.nonlinear import NonlinearObserver
from ..observer.parts import parts_of
from ..observer.scheduled import INPUT, MEMORY
from .designs import OPERATING_POINT, Designs, values_of
from .interpolation import frozen_at, joined

#: The schedule is to keep this share of the exact design's margin. Points are added below the next,
#: which leaves room for the values that are not tried.
LEAST_SHARE = 0.8
AIMED_SHARE = 0.85
#: Each interval is tried at these fractions of it.
TRIED = np.array([1, 4, 8, 12, 16, 20, 24, 28, 31]) / 32
#: The operating point is to be right to this fraction, so that it passes as an equilibrium. Near
#: zero an entry counts as the next fraction of its change over the schedule.
POINT_ERROR = 5e-4
LEAST_SIZE = 0.01
#: No interval is cut below this fraction of the range, and no schedule has more points than this.
SHORTEST = 1e-4
MOST_POINTS = 100
#: A discrete error that shrinks more than this in a sample is as good as deadbeat.
LEAST_RADIUS = 0.05
#: The variable's own feedback matters if it changes the characteristic polynomial by this fraction.
LARGEST_COUPLING = 0.3
#: The loop is linearised by differences over this fraction of its signals' ranges.
DIFFERENCE = 1e-6


def placed(designs: Designs, points: Array, refine: bool) -> tuple[Array, dict[str, Array]]:
    """Return the points, and the values that were checked with the margins there."""
    found = points.tolist()
    at_points = [margin(designs.at(value), designs.at(value)) for value in found]
    rows = list(zip(found, at_points, at_points))
    waiting = list(pairwise(found)) if designs.is_function else []
    while waiting:
        low, high = waiting.pop()
        tried, is_point_right = _tried(designs, low, high, points)
        worst = min(tried, key=_share)
        if not refine or (_share(worst) >= AIMED_SHARE and is_point_right):
            rows += tried
            continue
        if high - low < SHORTEST * np.ptp(points) or len(found) >= MOST_POINTS:
            raise ValueError(
                f"No number of points will do {designs.where(worst[0])}: the design changes "
                "abruptly there, as it does where the plant loses observability or "
                f"controllability. The limits are {MOST_POINTS} points, {SHORTEST:g} of the range "
                "apart. Leave that value out of the range, or design with smaller gains near it."
            )
        middle, exact, _ = tried[len(tried) // 2]
        found.append(middle)
        rows.append((middle, exact, exact))
        waiting += [(middle, high), (low, middle)]

    for value, exact, _ in rows:
        if exact <= 0:
            warn(f"The design {designs.where(value)} is itself not stable.")
            break
    if _share(worst := min(rows, key=_share)) < LEAST_SHARE:
        outcome = f"keeps only {_share(worst):.2f} of the design's margin"
        warn(
            f"Between its points the schedule {outcome if worst[2] > 0 else 'is unstable'}, "
            f"{designs.where(worst[0])}. Add points there, or leave refine=True."
        )
    values, exact, interpolated = np.array(sorted(rows)).T
    return np.sort(found), {"checked": values, "exact": exact, "interpolated": interpolated}


def margin(design: Servo, exact: Servo) -> float:
    """Return a design's disk margin on the model of another; for an observer, its decay rate.

    It is zero if the loop is not stable.
    """
    model, equations, *_ = parts_of(design.observer)
    plant = exact.linear_model
    if not design.law.actuators:
        poles = eigenvalues(plant.A - equations.Gy @ plant.C)
        return min(_decay_rate(poles, model), _decay_rate(eigenvalues(equations.F), model))
    every = (list(range(len(model.inputs))), list(range(len(model.sensors))))
    wiring = Wiring(model.dt, *every, np.eye(model.nstates))
    loop = Loop(plant, model, equations, wiring, design.law, Hold(None, design.law.actuators))
    return analyse(LinearLoop.of(loop.undisturbed()), "input").disk_margin or 0.0


def warn_of_coupling(servo: Servo, designs: Designs) -> None:
    """Warn where a variable that the loop itself moves changes the frozen design's poles much."""
    step = servo.step
    assert isinstance(step, ScheduledStep)
    dynamics = step.observer
    if dynamics.source == INPUT or not servo.point.given:
        return
    discrete = servo.law.discrete
    for value in (dynamics.points[:-1] + np.diff(dynamics.points) / 2).tolist():
        frozen = frozen_at(servo, value)
        poles = eigenvalues(state_feedback_loop(frozen.linear_model, frozen.law)[0])
        poles = np.append(poles, eigenvalues(parts_of(frozen.observer).equations.F))
        memory = np.full(len(MEMORY), 0.0 if discrete else -1 / dynamics.lag)
        found = eigenvalues(_linearised(step, frozen, value))
        # A pole that has moved to zero shows only nearer rest than the design's own.
        distances = np.outer([1, 0.1], abs(poles - discrete)).ravel()
        with np.errstate(all="ignore"):
            change = polynomial_change(found, np.append(poles, memory), distances, discrete)
        if (change > LARGEST_COUPLING).any():
            slowest = [_decay_rate(each, frozen.linear_model) for each in (found, poles)]
            warn(
                f"The operating point follows {designs.label!r}, which the loop itself moves, and "
                f"that changes the poles much: {designs.where(value)} the slowest mode decays at "
                f"{slowest[0]:.3g}, where the frozen design has {slowest[1]:.3g}. Check "
                "that each operating point is an equilibrium at which the variable has that value. "
                "If so, add integral_action, or track that signal with feedfwd_gain='unit', or "
                "schedule on the reference, as a new input."
            )
            return


def _tried(
    designs: Designs, low: float, high: float, given: Array
) -> tuple[list[tuple[float, float, float]], bool]:
    """Return rows ``(value, exact margin, schedule's)``, and if its operating point is right."""
    designs.quietly_at(low)
    designs.quietly_at(high)
    schedule = joined(designs, np.array([low, high]), {}, NonlinearObserver)
    spans = np.ptp([_operating_point(designs.at(value)) for value in given.tolist()], axis=0)
    rows = []
    is_point_right = True
    for value in (low + TRIED * (high - low)).tolist():
        exact = designs.quietly_at(value)
        frozen = frozen_at(schedule, value)
        rows.append((value, margin(exact, exact), margin(frozen, exact)))
        point = _operating_point(exact)
        # An entry may be zero at the given points, or only round-off.
        scale = abs(point) + LEAST_SIZE * (spans + POINT_ERROR * abs(point).max(initial=0.0))
        is_point_right &= bool((abs(_operating_point(frozen) - point) <= POINT_ERROR * scale).all())
    return rows, is_point_right


def _operating_point(servo: Servo) -> Array:
    values = values_of(servo)
    return np.concatenate([values[label] for label in OPERATING_POINT])


def _share(row: tuple[float, float, float]) -> float:
    _, exact, interpolated = row
    return 1.0 if interpolated >= exact else interpolated / exact


def _decay_rate(poles: Array, model: LinearModel) -> float:
    if not model.discrete:
        return max(-float(poles.real.max()), 0.0)
    return max(-math.log(max(abs(poles).max(), LEAST_RADIUS)) / float(model.dt), 0.0)


def _linearised(step: ScheduledStep, frozen: Servo, value: float) -> Array:
    """Return ``A`` of the scheduled loop round the frozen model, at its operating point."""
    step = replace(step, limits=None, anti_windup=None)
    plant = frozen.linear_model.undisturbed()
    point = frozen.point
    law = frozen.law
    r = values_of(frozen)["r_op"]
    rest = np.concatenate([np.zeros(plant.nstates), point.x, [value, 1, 1], np.zeros(law.order)])

    def advance(loop_state: Array) -> Array:
        x, z, xi = split(loop_state, [plant.nstates, len(point.x) + len(MEMORY), law.order])

        def sense(u: Array) -> Array:
            return point.y + plant.C @ x + plant.D[:, law.actuators] @ (u - frozen.step.u0)

        state = State(z, xi, np.zeros(0))
        sample = Sample(0.0, r, point.y, frozen.step.w0, {})
        action = step.control(state, sample, sense)
        following = step.update(state, sample._replace(y=sense(action.u)), action)
        x_next = plant.A @ x + plant.B[:, law.actuators] @ (action.u - frozen.step.u0)
        return np.concatenate([x_next, *following])

    span = np.ptp(step.observer.points)
    sizes = np.ptp(step.observer.tables.rows["x_op"], axis=0)
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
    steps = DIFFERENCE * np.concatenate(
        [sizes[: plant.nstates], sizes, [span, 1, 1], [span] * law.order]
    )
    columns = [(advance(rest + each) - advance(rest - each)) for each in np.diag(steps)]
    return np.column_stack(columns) / (2 * steps)
