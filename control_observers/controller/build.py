"""Check the arguments of a controller, and put its parts together."""

import inspect
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from control import ControlDimension

from ..arguments.values import as_array, as_choice, as_indices, as_matrix
from ..design.sampling import sampled_observer
from ..errors import without_warnings
from ..model.angle_units import as_angles
from ..model.nonlinear_plant import NonlinearModel, is_function
from ..model.operating_point import OperatingPoint, warn_unless_equilibrium
from ..model.plant import LinearModel, as_period
from ..numerics.dense import Array
from ..observer.linear import Observer
from ..observer.parts import model_of, parts_of, variable_input
from . import feedforward
from .angles import warn_of_long_ways
from .compensator import as_compensator, as_state_space, is_system
from .law import Law
from .nominal import warn_if_rounding_loses_the_loop, warn_unless_stabilising
from .regulator import Regulator
from .saturation.anti_windup import as_method
from .saturation.arguments import limited
from .servo import Servo
from .timing.delay import warn_if_little_margin_is_left, with_predictor
from .timing.redesign import redesigned, warn_if_sampling_loses_the_loop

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
    if is_system(K):
        raise TypeError(
            "Here K must be a gain. Join an observer to a system K, such as a PID, with "
            "servo_controller(observer, K, cancel_disturbances=True), and pass that."
        )
    if is_function(K) and integrated:
        raise ValueError(
            "Here integral_action needs a matrix K, with a column for each integrator. To give "
            "a function the integrators, use servo_controller."
        )
    tracked = [model.sensors.positions[index] for index in integrated]
    law = _as_law(
        K, model, _as_actuators(None, observer, may_be_none=True), integrated, tracked, 0, Kf
    )
    servo = Servo(observer, law, point or OperatingPoint.of(None, model))
    _check(servo)
    return servo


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
    limits: Any,
    rate_limits: Any,
    anti_windup: Any,
    dt: Any,
    delay: Any,
    **options: Any,
) -> Servo:
    """Do the work of `servo_controller`. The ``options`` are those of `_unlimited`."""
    model = model_of(observer)
    period = as_period(dt, model.dt)
    method = as_method(anti_windup, period or model.dt)
    if period is None:
        servo = _unlimited(observer, K, **options)
        _check(servo)
    else:
        servo = _sampled(observer, K, period, options)
    if servo.has_matrices:
        warn_if_rounding_loses_the_loop(*parts_of(servo.observer)[:2], servo.law)
    servo = limited(with_predictor(servo, delay, model), limits, rate_limits, method)
    if options["cancel"]:
        feedforward.warn_unless_spares_take_over(servo)
    warn_if_little_margin_is_left(servo)
    return servo


def _sampled(observer: Any, K: Any, dt: float, options: dict[str, Any]) -> Servo:
    """Return a continuous design as a discrete controller."""
    if not isinstance(observer, Observer):
        raise TypeError(
            "dt samples a design with a linear observer. Give dt= to the nonlinear observer, and "
            "design K for the sampled plant."
        )
    discrete = sampled_observer(observer, dt)
    if is_system(K) and K.dt:
        servo = _unlimited(discrete, K, **options)
        _check(servo)
        return servo
    with without_warnings():  # the discrete one gives the same
        continuous = _unlimited(observer, K, **options)
    _check(continuous)
    law = continuous.law
    if law.function is not None:
        if law.integrated:
            raise ValueError(
                "dt cannot redesign a function K that has integrators. Design the observer with "
                "dt=, and write K for sums: each integral is dt times its sum."
            )
        return _unlimited(discrete, K, **options)
    if law.compensator is not None:
        K = as_state_space(K)
        servo = _unlimited(discrete, K.sample(dt, "tustin") if K.nstates else K, **options)
    else:
        K, Kf = redesigned(continuous, dt)
        servo = _unlimited(discrete, K, **options)
        if law.reference_target is None and law.Kf.any():
            servo = replace(servo, law=replace(servo.law, Kf=Kf))
    warn_if_sampling_loses_the_loop(continuous, servo)
    return servo


def _unlimited(
    observer: Any,
    K: Any,
    *,
    actuators: Any,
    tracked: Any,
    feedfwd_gain: Any,
    integral_action: Any,
    cancel: bool,
    angles: Any,
    operating_point: Any,
) -> Servo:
    """Return the controller with no limits and no predictor."""
    model = model_of(observer)
    point = OperatingPoint.of(operating_point, model)
    if isinstance(model, NonlinearModel):
        model = point.applied_to(model)
    if isinstance(model, NonlinearModel) and point.given:
        warn_unless_equilibrium(model.unsampled, point)

    driven = _as_actuators(actuators, observer)
    is_given = feedfwd_gain is not None and not is_unit(feedfwd_gain)
    if is_system(K):
        following = _as_compared(tracked, integral_action, model)
        integrated: list[int] = []
    else:
        following, integrated = _as_tracked(tracked, integral_action, model, is_given)
    lacks_integrator = len(following) > len(integrated) and not callable(K)
    unit = is_unit(feedfwd_gain) or (feedfwd_gain is None and lacks_integrator)
    if unit and not following:
        following = list(model.sensors.positions)

    # With a gain of the user's own, only the integrators need their outputs to come to rest.
    is_own = is_given or is_system(K)
    held = [model.sensors.positions[k] for k in integrated] if is_own else following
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
    return servo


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


def _as_actuators(value: Any, observer: Any, may_be_none: bool = False) -> list[int]:
    inputs = model_of(observer).inputs
    if value is None:
        variable = variable_input(observer)
        chosen = [k for k, label in zip(inputs.positions, inputs.labels) if label != variable]
    elif all(isinstance(item, str) for item in np.ravel(np.array(value, object))):
        known = as_indices(value, "actuators", inputs.labels, "known input")
        chosen = [inputs.positions[index] for index in known]
    else:
        chosen = as_indices(value, "actuators", inputs.among(), "input")
    if not (chosen or may_be_none):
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


def _as_compared(
    tracked: Any, integral_action: Any, model: LinearModel | NonlinearModel
) -> list[int]:
    """Return the outputs whose errors a system ``K`` takes."""
    if integral_action is not None and integral_action is not False:
        raise ValueError("integral_action was given with a system K, which has its own.")
    if tracked is None:
        return list(model.sensors.positions)
    following = _as_tracked(tracked, None, model, True)[0]
    if not set(following) <= set(model.sensors.positions):
        raise ValueError(
            "A system K acts on measurements, so tracked must name sensors. To hold an estimate, "
            "such as a speed, give a gain K with cancel_disturbances=True, which acts as a PI does."
        )
    return following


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
    if is_system(K):
        sensors = [model.sensors.positions.index(index) for index in tracked]
        names = {"u": labels, "y": [model.sensors.labels[index] for index in sensors]}
        compensator, Ki, integrated = as_compensator(K, sensors, names, model.dt)
        gain = np.hstack([np.zeros((len(labels), n)), Ki])
        law = _as_law(gain, model, actuators, integrated, tracked, cancelled, feedfwd_gain)
        return replace(law, compensator=compensator)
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
        function_takes_w=function is not None and _takes_w(function),
    )


def _takes_w(function: Any) -> bool:
    """Tell whether a function ``K`` needs a third argument; refuse one that cannot take two."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # one that is built in may have none
        return False
    for count in (2, 3):
        with suppress(TypeError):
            signature.bind(*range(count))
            return count == 3
    raise TypeError(
        f"K as a function must take (xhat, r), or (xhat, r, w) with the known inputs w that it "
        f"does not drive, but it takes {signature}."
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


def _check(servo: Servo) -> None:
    if servo.has_matrices:
        servo.maps.unlimited()
    if servo.law.function is None and (servo.point.given or isinstance(servo.model, LinearModel)):
        warn_unless_stabilising(servo.linear_model, servo.law)
