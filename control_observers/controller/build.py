"""Check the arguments of a controller, and put its parts together."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from control import ControlDimension

from ..arguments.ranges import as_range, as_rate_limits
from ..arguments.values import as_array, as_choice, as_indices, as_matrix
from ..errors import warn
from ..model.angle_units import as_angles
from ..model.nonlinear_plant import NonlinearModel, is_function
from ..model.operating_point import OperatingPoint, warn_unless_equilibrium
from ..model.plant import LinearModel
from ..numerics.dense import Array, eigenvalues
from ..observer.parts import model_of
from . import feedforward
from .algebraic_loop import check_limited_loop
from .angles import warn_of_long_ways
from .law import Law
from .nominal import state_feedback_loop, warn_unless_stabilising
from .regulator import Regulator
from .saturation.anti_windup import CLAMP, CLAMP_SPEED, AntiWindup, as_method
from .saturation.limits import LAG_SPEED, Limits, RateLimits
from .servo import Servo

#: A pole below this fraction of the fastest is at zero: a double one there scatters so far.
ZERO_POLE = 1e-7
ESTIMATE_THE_LOAD = (
    "Track a sensor; or leave integral_action out, design the observer on "
    "add_disturbance_model(sys), and pass cancel_disturbances=True to servo_controller. For a "
    "speed whose angle is measured, that is integral action: it leaves no steady-state error, "
    "even with a wrong model."
)


def plain_servo(
    observer: Any, K: Any, integrated: list[int], Kf: Any, point: OperatingPoint | None = None
) -> Servo:
    """Return the controller of an observer and a gain that drives every known input."""
    model = model_of(observer)
    if is_function(K) and integrated:
        raise ValueError(
            "Here integral_action needs a matrix K, with a column for each integrator. To give "
            "a function the integrators, use servo_controller."
        )
    tracked = [model.sensors.positions[index] for index in integrated]
    law = _as_law(K, model, list(range(len(model.inputs))), integrated, tracked, 0, Kf)
    return _checked(Servo(observer, law, point or OperatingPoint.of(None, model)))


def observer_alone(observer: Any) -> Servo:
    """Return an observer as a controller with no actuators, whose step is only the observer's."""
    model = model_of(observer)
    none = np.zeros((0, 0))
    K = np.zeros((0, len(model.states)))
    law = Law(K, none, none, np.zeros((0, len(model.inputs))), bool(model.dt), [], [], [], [])
    return Servo(observer, law, OperatingPoint.of(None, model))


def build_servo(
    observer: Any,
    K: Any,
    *,
    actuators: Any,
    tracked: Any,
    feedfwd_gain: Any,
    integral_action: Any,
    cancel: bool,
    limits: Any,
    rate_limits: Any,
    anti_windup: Any,
    angles: Any,
    operating_point: Any,
) -> Servo:
    """Do the work of `servo_controller`."""
    model = model_of(observer)
    point = OperatingPoint.of(operating_point, model)
    if isinstance(model, NonlinearModel):
        model = point.applied_to(model)
    if isinstance(model, NonlinearModel) and point.given:
        warn_unless_equilibrium(model.unsampled, point)
    method = as_method(anti_windup, model.dt)

    driven = _as_actuators(actuators, model)
    is_given = feedfwd_gain is not None and not is_unit(feedfwd_gain)
    following, integrated = _as_tracked(tracked, integral_action, model, is_given)
    lacks_integrator = len(following) > len(integrated) and not is_function(K)
    unit = is_unit(feedfwd_gain) or (feedfwd_gain is None and lacks_integrator)
    if unit and not following:
        following = list(model.sensors.positions)

    # With a gain of the user's own, only the integrators need their outputs to come to rest.
    held = [model.sensors.positions[k] for k in integrated] if is_given else following
    linear = model if isinstance(model, LinearModel) else None
    if isinstance(model, NonlinearModel) and (cancel or unit or (held and point.given)):
        linear = model.linearised(point.x, point.u)
    cancelled = _count_disturbances(linear, driven) if cancel and linear else 0
    Kf = None if unit else feedfwd_gain
    law = _as_law(K, model, driven, integrated, following, cancelled, Kf)
    if linear and held:
        Regulator(linear, driven, held).reference_target()
    if linear and cancel:
        law = feedforward.with_cancelling(linear, law)
    if linear and cancel and tracked is None:
        feedforward.warn_of_cancelled_offsets(linear)

    servo = Servo(observer, law, point, angles=as_angles(angles, model)).private_copy()
    warn_of_long_ways(servo.angles, law, model)
    if linear and held:
        feedforward.check_drift(servo, linear, held)
    if unit:
        servo = replace(servo, law=feedforward.with_unit_gain(servo))
    servo = _limited(servo, limits, rate_limits, method)
    if cancel:
        feedforward.warn_unless_spares_take_over(servo)
    return _checked(servo)


def require_inputs(law: Law) -> None:
    """Refuse a plant that cannot be acted on."""
    if len(law.K) == 0:
        raise ValueError("The observer's plant has no known inputs, so there is no loop.")


def is_unit(value: Any) -> bool:
    """Tell whether ``feedfwd_gain=`` is the word "unit"; refuse any other word."""
    return isinstance(value, str) and bool(as_choice(value, "feedfwd_gain, if a word,", ["unit"]))


def as_integrated(value: Any, outputs: Sequence[str], measured: Sequence[int]) -> list[int]:
    """Check ``integral_action=``; return positions among the ``measured`` outputs."""
    if value is None or isinstance(value, bool | np.bool_):
        return list(range(len(measured))) if value else []
    if np.ndim(value) > 1:
        raise TypeError(
            "integral_action must be True or a list of outputs, not a matrix: name the outputs "
            "to integrate, and design K on add_integrators(sys, outputs)."
        )
    chosen = as_indices(value, "integral_action", outputs, "output")
    for index in chosen:
        if index not in measured:
            raise ValueError(
                f"integral_action: output {outputs[index]!r} is not among the observer's "
                f"sensors, and only a measured output can be integrated. {ESTIMATE_THE_LOAD}"
            )
    return [measured.index(index) for index in chosen]


def _as_actuators(value: Any, model: LinearModel | NonlinearModel) -> list[int]:
    inputs = model.inputs
    if value is None:
        chosen = list(inputs.positions)
    elif all(isinstance(item, str) for item in np.ravel(np.array(value, object))):
        known = as_indices(value, "actuators", inputs.labels, "known input")
        chosen = [inputs.positions[index] for index in known]
    else:
        chosen = as_indices(value, "actuators", inputs.among(), "input")
    if not chosen:
        raise ValueError("There is no actuator: actuators is empty, or no input is known.")
    for index in chosen:
        if index not in inputs.positions:
            raise ValueError(
                f"actuators: input number {index} is unknown to the observer, which must be given "
                "every input that the controller drives."
            )
    return [inputs.positions.index(index) for index in chosen]


def _as_tracked(
    tracked: Any, integral_action: Any, model: LinearModel | NonlinearModel, has_feedforward: bool
) -> tuple[list[int], list[int]]:
    """Return what follows ``r``, as `Law.tracked` has it, and the sensors that are integrated."""
    outputs = model.sensors.among(model.unmeasured)
    measured = model.sensors.positions
    if tracked is None:
        integrated = as_integrated(integral_action, outputs, measured)
        return [measured[index] for index in integrated], integrated

    following = []
    for item in tracked if np.iterable(tracked) and not isinstance(tracked, str) else [tracked]:
        if isinstance(item, str) and item in model.states and item not in outputs:
            following.append(len(outputs) + model.states.index(item))
        else:
            following += as_indices(item, "tracked", outputs, "output")[:1]
    if len(set(following)) < len(following):
        raise ValueError("tracked names an output more than once.")
    knows_every_output = len(model.unmeasured) + len(measured) == len(outputs)
    if not knows_every_output and any(k < len(outputs) and k not in measured for k in following):
        raise ValueError("tracked: this stored observer has only its sensors. Design it again.")

    if isinstance(integral_action, bool | np.bool_) and integral_action:
        sensors = [index for index in following if index in measured]
        chosen = sensors if has_feedforward and sensors else following
        integral_action = [[*outputs, *model.states][index] for index in chosen]
    for item in np.ravel(np.array(integral_action, object)):
        if isinstance(item, str) and item in model.states and item not in outputs:
            raise ValueError(
                f"integral_action: {item!r} is a state, and only a measured output can be "
                f"integrated. {ESTIMATE_THE_LOAD}"
            )
    integrated = as_integrated(integral_action, outputs, measured)
    for index in integrated:
        if measured[index] not in following:
            raise ValueError(
                f"integral_action has {outputs[measured[index]]!r}, and tracked does not. An "
                "integrated output follows a reference: add it to tracked."
            )
    return following, integrated


def _as_law(
    K: Any,
    model: LinearModel | NonlinearModel,
    actuators: list[int],
    integrated: list[int],
    tracked: list[int],
    cancelled: int,
    feedfwd_gain: Any,
) -> Law:
    """Check the gains. ``K`` has no columns for the last ``cancelled`` states."""
    labels = [model.inputs.labels[index] for index in actuators]
    n = len(model.states) - cancelled
    function = K if is_function(K) else None
    columns = [*model.states[:n], *(f"integral_{model.sensors.labels[i]}" for i in integrated)]
    gain = _as_gain(0 if function else K, labels, columns, model, bool(integrated), cancelled)
    if function and np.ndim(feedfwd_gain) == 2:
        Kf = _wide_enough(as_array(feedfwd_gain, "feedfwd_gain"), len(tracked))
    elif function and tracked and feedfwd_gain is None:
        Kf = np.eye(len(tracked))
    else:
        Kf = _as_feedforward(feedfwd_gain, labels, len(tracked))
    return Law(
        K=np.pad(gain[:, :n], [(0, 0), (0, cancelled)]),
        Ki=gain[:, n:],
        Kf=Kf,
        Kw=np.zeros((len(actuators), len(model.inputs) - len(actuators))),
        discrete=bool(model.dt),
        actuators=actuators,
        integrated=integrated,
        references=[tracked.index(model.sensors.positions[index]) for index in integrated],
        tracked=tracked,
        function=function,
    )


def _as_gain(
    K: Any,
    rows: list[str],
    columns: list[str],
    model: LinearModel | NonlinearModel,
    integrating: bool,
    cancelled: int,
) -> Array:
    if K is None:
        raise TypeError("K is needed with an observer. Leave it out only for a servo_controller.")
    shape = "known inputs (or actuators) by the observer's estimates"
    if cancelled:
        shape += " less the disturbance's"
    if integrating:
        shape += " and the integrators"
    try:
        return as_matrix(K, "K", rows, columns, shape)
    except ControlDimension as error:
        given = np.shape(np.atleast_2d(K)) if "has shape" in str(error) else (0, 0)
        disturbances = model.disturbances if isinstance(model, LinearModel) and not cancelled else 0
        hint = ""
        if 0 < given[0] < len(rows) and given[1] == len(columns):
            hint = " For inputs that K does not drive, see actuators= of servo_controller."
        elif 0 < disturbances == len(columns) - given[1]:
            hint = " servo_controller(..., cancel_disturbances=True) computes the rest."
        elif not integrating and 0 < given[1] - len(columns) <= len(model.sensors):
            hint = " If its last columns are for integrators, pass integral_action=."
        raise ControlDimension(f"{error}{hint}") from None


def _as_feedforward(value: Any, actuators: Sequence[str], tracked: int) -> Array:
    """Check a numeric ``feedfwd_gain=``. ``r`` may have more entries than are tracked."""
    count = len(actuators)
    shape = "inputs by references"
    if value is None:
        return np.zeros((count, tracked)) if tracked else np.eye(count)
    if (np.isscalar(value) or getattr(value, "ndim", None) == 0) and tracked in (0, count):
        return as_array(value, "feedfwd_gain") * np.eye(count)
    try:
        return as_matrix(value, "feedfwd_gain", actuators, tracked or None, shape)
    except ControlDimension:
        if np.size(value) <= count * tracked:
            raise
    return _wide_enough(as_matrix(value, "feedfwd_gain", actuators, None, shape), tracked)


def _wide_enough(Kf: Array, tracked: int) -> Array:
    if Kf.shape[1] < tracked:
        raise ControlDimension(
            f"feedfwd_gain needs a column for each of the {tracked} tracked signals, but has shape "
            f"{Kf.shape}."
        )
    return Kf


def _count_disturbances(model: LinearModel, actuators: list[int]) -> int:
    if not model.disturbances and len(model.inputs) == len(actuators):
        raise ValueError(
            "cancel_disturbances=True, but the observer's model has no disturbance states and no "
            "measured load. Design the observer on add_disturbance_model(sys), and keep the labels "
            "d_... that it gives them."
        )
    return model.disturbances


def _limited(servo: Servo, limits: Any, rate_limits: Any, method: str | float | None) -> Servo:
    """Add the limits, and the anti-windup, which also serves an input that is overridden."""
    labels = servo.labels["u"]
    dt = float(servo.model.dt)
    u0 = servo.point.u[servo.law.actuators]
    low, high = as_range(limits, "limits", labels, "actuator", u0, may_close=True)
    if servo.point.given and ((u0 < low) | (u0 > high)).any():
        raise ValueError(
            "operating_point's input lies outside limits, which are absolute values and not "
            "deviations from it."
        )
    fall, rise = as_rate_limits(rate_limits, labels)
    is_slowed = np.isfinite(fall) | np.isfinite(rise)
    rates = None
    if is_slowed.any():
        horizon = dt or 1 / (LAG_SPEED * _speeds(servo).max())
        rates = RateLimits(fall, rise, horizon, is_slowed & (not dt))
    bounds = None if limits is None and rates is None else Limits(low, high, rates)
    if bounds and servo.has_matrices:
        check_limited_loop(servo.maps.loop_gain)
    if method is None or not servo.law.integrated or not (bounds or dt):
        return replace(servo, limits=bounds)

    if not isinstance(method, str):
        rate = (dt or 1.0) / method
    elif dt:
        rate = None
    else:
        speeds = _speeds(servo)
        rate = max(CLAMP_SPEED * speeds.min(), speeds.max())
    Ki = _integral_gain(servo, is_needed=bounds is not None)
    return replace(
        servo, limits=bounds, anti_windup=AntiWindup.of(method == CLAMP, rate, Ki, bounds)
    )


def _integral_gain(servo: Servo, is_needed: bool) -> Array:
    """Return ``Ki``. A function has it only if it has a slope at the operating point."""
    try:
        Ki = np.nan_to_num(servo.linear_law.Ki)
    except ValueError:
        if is_needed:
            raise
        return servo.law.Ki
    if is_needed and servo.law.function is not None and not Ki.any(axis=0).all():
        warn(
            "At the operating point K does not depend on each integrator, so the anti-windup "
            "cannot tell which way it acts. Give an operating_point where it does."
        )
    return Ki


def _speeds(servo: Servo) -> Array:
    """Return the sizes of the poles of a continuous law on its own model, but for any at zero."""
    A = state_feedback_loop(servo.linear_model, servo.linear_law)[0]
    speeds = abs(eigenvalues(np.nan_to_num(A)))
    speeds = speeds[speeds > ZERO_POLE * speeds.max()]
    return speeds if len(speeds) else np.ones(1)


def _checked(servo: Servo) -> Servo:
    if servo.has_matrices:
        servo.maps.closed()
    if servo.law.function is None and (servo.point.given or isinstance(servo.model, LinearModel)):
        warn_unless_stabilising(servo.linear_model, servo.law)
    return servo
