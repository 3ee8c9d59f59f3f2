"""A controller's step as the C code has it: with named constants, and with firmware's settings."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...controller.algebraic_loop import solve_linear
from ...controller.angles import law_ignores, model_turns, warn_of_growing_states
from ...controller.law import Law
from ...controller.saturation.limits import LIMIT_MEANINGS, Limits
from ...controller.scheduled import ScheduledStep
from ...controller.servo import Servo
from ...controller.step import Step
from ...display.text import listing
from ...errors import warn
from ...model.nonlinear_plant import NonlinearModel, Params
from ...model.plant import LinearModel
from ...numerics.dense import Array, split
from ...observer.dynamics import Declare
from ...observer.parts import schedule_of
from ...observer.scheduled import INPUT, SENSOR, STATE
from ...symbolic.stand_ins import StandIns
from ..c_text import listed, listed_params, value_lines
from ..settings import Setting


def tunable_design(servo: Servo, with_limits: bool) -> dict[str, list[Setting]]:
    """Return the settings that each name in ``tunable=`` stands for."""
    law = servo.law
    design: dict[str, list[Setting]] = {}
    if isinstance(servo.step, ScheduledStep):
        return design
    if law.function is None and law.compensator is None and law.actuators:
        meaning = "row by row, as it was given"
        if any(target is not None for target in (law.reference_target, law.load_target)):
            meaning += "; the feedforward follows it"
        design["K"] = [Setting("K", "K", np.hstack([law.own_K, law.Ki]), meaning)]
    if with_limits:
        bounds = (servo.limits or Limits.none(len(law.actuators))).bounds().items()
        design["limits"] = [Setting(key, key, each, LIMIT_MEANINGS[key]) for key, each in bounds]
    return design


def design_lines(servo: Servo) -> str:
    """Return the lines of the header's comment that state what firmware must know of a design."""
    point = servo.point
    values: dict[str, str] = {}
    if schedule := schedule_of(servo.observer):
        place = {SENSOR: "y", INPUT: "the known inputs", STATE: "xhat"}[schedule.source]
        values[f"the points of the schedule, on entry {schedule.index} of {place}"] = listed(
            schedule.points
        )
        values["a variable that is NaN"] = "its last value"
    if point.given and not isinstance(servo.step, ScheduledStep):
        parts = {"xhat": point.x, "y": point.y, "u": servo.step.u0, "inputs": servo.step.w0}
        values |= {f"{key} at the operating point": listed(v) for key, v in parts.items() if len(v)}
    if servo.limits is not None:
        bounds = servo.limits.bounds()
        values["limits"] = f"{listed(bounds['low'])} to {listed(bounds['high'])}"
        if "fall" in bounds:
            values["rate limits"] = f"{listed(bounds['fall'])} to {listed(bounds['rise'])}"
        if servo.limits.norms is not None:
            for members, radius in zip(servo.limits.norms.members, servo.limits.norms.radii):
                group = ", ".join(servo.labels["u"][k] for k in np.flatnonzero(members))
                values[f"limit on the norm of {group}"] = listed(np.array([radius]))
    if servo.law.predictor is not None:
        values["delay that is compensated, in seconds"] = listed(np.array([servo.law.delay]))
    observer = servo.live_step.observer
    angles = [servo.model.states[k] for k in observer.angles.states]
    angles += [servo.labels["y"][k] for k in observer.angles.sensors]
    if angles:
        values["angles"] = ", ".join(angles)
    if observer.kind == "extended":
        values |= {key: listed(observer.settings()[key]) for key in ("QN", "RN")}
    values |= listed_params(servo.params)
    return f"\n *\n{value_lines(values)}" if values else ""


def exported_step(servo: Servo, tunes_K: bool, real: str) -> Step:
    """Return the live step, which here takes off whole turns under users' functions too."""
    step = servo.live_step
    law = step.law
    inverse = servo.Ki_inverse
    if tunes_K and law.integrated:
        step = replace(step, law=law.with_integral_term())
        inverse = np.eye(len(law.K))
    copy = private_copy(step)
    turns = copy.unwinding(servo.params, inverse).ignored_turns
    if tunes_K and not law.integrated:
        # With no integrator to make up for them, turns must be ignored under other gains too.
        other_K = law.own_K + 1 + abs(law.own_K) * np.arange(law.own_K.shape[1])
        other = replace(copy, law=law.with_gains(other_K, law.Ki))
        turns = tuple(turn for turn in turns if law_ignores(other, turn, servo.params))

    is_counted = sum(model_turns(copy, servo.params)) - sum(turn.x for turn in turns)
    if real == "float" and np.any(is_counted):
        labels = [repr(servo.model.states[k]) for k in np.flatnonzero(is_counted)]
        warn(
            f"The control law depends on how many whole turns {listing(labels)} has made, so the "
            "C code must keep them, and in float the angle loses a digit for each tenfold of "
            "turns. If it can keep turning, use dtype='double', or a law of the wrapped error."
        )
    elif real == "float" and isinstance(servo.model, LinearModel) and law.function is None:
        warn_of_growing_states(servo.model, law, turns)
    return replace(step, ignored_turns=turns)


def private_copy(step: Step) -> Step:
    """Return the step with copies of users' functions, to call where no run of theirs may go."""
    observer = step.observer
    if isinstance(observer.model, NonlinearModel):
        observer = observer.changed(observer.model.for_probing(), observer.angles)
    law = replace(step.law, function=StandIns()(step.law.function))
    return replace(step, observer=observer, law=law)


def with_constants(step: Step, declare: Declare) -> Step:
    """Return the step with what ``declare`` gives for each of the design's values."""
    law = step.law
    point = replace(
        step.point,
        x=declare("x_op", step.point.x, "the state at the operating point"),
        y=declare("y_op", step.point.y, "the sensors at the operating point"),
        u=law.inputs(
            declare("u_op", step.u0, "the actuators at the operating point"),
            declare("w_op", step.w0, "the other inputs at the operating point"),
        ),
    )
    law = law.with_constants(declare)
    step = replace(
        step, observer=step.observer.with_constants(declare, point), law=law, point=point
    )
    if step.limits is not None:
        step = replace(step, limits=step.limits.with_constants(declare))
    if isinstance(step, ScheduledStep):  # its anti-windup follows the gain
        return step
    if step.anti_windup is not None:
        Ki = step.law.Ki
        if law.function is not None:
            Ki = declare("slope", step.anti_windup.Ki, "-dK/dxi at the operating point")
        elif law.error_gain is not None:
            Ki = law.error_gain
        step = replace(step, anti_windup=step.anti_windup.with_constants(declare, Ki))
    return step


def with_settings(
    step: Step, design: Step, values: dict[Any, Any], params: Params, largest: float
) -> tuple[Step, Any]:
    """Return the step with the settings' ``values``, and the condition that those are valid."""
    is_valid: Any = True
    Ki = design.law.Ki if design.anti_windup is None else design.anti_windup.Ki
    if "K" in values:
        K = values["K"][:, : design.law.own_K.shape[1]]
        Ki = values["K"][:, K.shape[1] :]
        is_valid = (abs(values["K"]) <= largest).all()
        # What the integral term must take up of a turn follows the gains.
        on_numbers = replace(design, law=_tuned_law(design.law, K, Ki))
        turns = [on_numbers.turn(turn.x, params, np.eye(len(K))) for turn in step.ignored_turns]
        step = replace(step, law=_tuned_law(step.law, K, Ki), ignored_turns=tuple(turns))
    if "low" in values:
        low = values["low"]
        high = values["high"]
        is_valid = is_valid & ((low <= high) & (low < np.inf) & (high > -np.inf)).all()
        if "fall" in values:
            is_valid = is_valid & ((values["fall"] <= 0) & (values["rise"] >= 0)).all()
        if "norm" in values:
            assert design.limits and design.limits.norms
            in_norm = design.limits.norms.members.any(axis=0)
            is_valid = is_valid & (values["norm"] >= 0).all()
            is_valid = is_valid & ((low[in_norm] <= 0) & (high[in_norm] >= 0)).all()
        step = replace(step, limits=(step.limits or Limits.none(len(low))).with_bounds(values))
    if design.anti_windup is not None and ("K" in values or "low" in values):
        step = replace(step, anti_windup=design.anti_windup.retuned(Ki, step.limits))
    return step, is_valid


def bumpless_inverse(servo: Servo, law: Law, declare: Declare) -> Array:
    """Return the least change of the integrators of a `with_settings` law that lowers an input."""
    Ki = law.error_gain
    if Ki is None:
        return declare(
            "Ki_inverse", servo.Ki_inverse, "for a bumpless start, the pseudo-inverse of Ki"
        )
    m, count = Ki.shape
    if count >= m:
        return np.eye(m)
    # With spare actuators the integral term can lie only in the range of Ki.
    projection = Ki @ solve_linear(Ki.T @ Ki, Ki.T)
    return np.where(np.isfinite(projection), projection, 0.0)


def valid_ranges(servo: Servo, real: str) -> dict[str, Array | float]:
    """Return how large ``r``, ``y``, ``w`` and ``u`` may be, as deviations.

    Beyond that, rounding a value's effect would move the control by more than its whole range.
    """
    limits = servo.limits
    if limits is None or not servo.has_matrices:
        return dict.fromkeys("xrywu", np.inf)
    maps = servo.maps
    order = len(maps.advance)
    later = maps.unsaturated[:, :order] @ maps.advance[:, order:]
    gains = abs(maps.unsaturated[:, order:]) + abs(later)
    rounding = float(np.finfo(np.float32 if real == "float" else float).eps)
    with np.errstate(divide="ignore", invalid="ignore"):
        ranges = (limits.high - limits.low)[:, None] / (rounding * gains)
    ranges = np.where(gains > 0, ranges, 0.0).max(axis=0)
    sizes = [*(len(servo.labels[key]) for key in "ryw"), servo.law.transit_size, len(limits.low)]
    r, y, w, _, u = split(np.where(ranges > 0, ranges, np.inf), sizes)
    return {"r": r, "y": y, "w": w, "u": u}


def _tuned_law(law: Law, K: Array, Ki: Array) -> Law:
    law = law.with_gains(K, Ki)
    return law.with_integral_term() if law.integrated else law
