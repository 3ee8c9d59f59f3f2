"""Join designs into one scheduled `Servo`, and take the frozen design at any value out of it."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..controller.build import observer_alone
from ..controller.nominal import state_feedback_loop
from ..controller.scheduled import ScheduledStep
from ..controller.servo import Servo
from ..model.nonlinear_plant import NonlinearModel
from ..model.plant import LinearModel
from ..model.signals import Angles, Signals, estimate_labels
from ..numerics.dense import Array, eigenvalues
from ..observer.equations import Design, Equations
from ..observer.linear import Observer
from ..observer.parts import parts_of
from ..observer.scheduled import INPUT, MEMORY, SENSOR, STATE, TABLE, ScheduledDynamics
from ..observer.tables import BEND, bend
from .designs import OPERATING_POINT, Designs, values_of

#: A continuous schedule's memory follows this many times as fast as the fastest pole.
LAG_SPEED = 10.0
#: The values with a column for each known input, or for each that is not driven.
BY_INPUT = ("B", "D", "Kw", "load_target", "inputs_op", "unmeasured_rows")


def locate(servo: Servo, label: str) -> tuple[str, int, bool]:
    """Return what the variable is, its position, and whether it is a new input."""
    model = servo.linear_model
    if label in servo.labels["r"]:
        raise ValueError(
            f"{label!r} is a reference. To schedule on it, give a new label, and feed that input "
            "the same signal."
        )
    if label in model.sensors.labels:
        index = model.sensors.labels.index(label)
        if model.D[index, servo.law.actuators].any():
            raise ValueError(f"The sensor {label!r} has feedthrough from u. Schedule on a state.")
        return SENSOR, index, False
    if label in servo.labels["u"]:
        raise ValueError(
            f"{label!r} is an actuator, whose value the schedule would need in order to find it. "
            "Schedule on a sensor or a state."
        )
    if label in model.inputs.labels:
        return INPUT, model.inputs.labels.index(label), False
    for labels in (list(model.states), servo.labels["xhat"]):
        if label in labels:
            return STATE, labels.index(label), False
    return INPUT, len(model.inputs), True


def joined(designs: Designs, points: Array, checks: dict[str, Array], observer_class: Any) -> Servo:
    """Return the schedule of the designs at some rising points."""
    servos = [designs.at(point) for point in points.tolist()]
    first = servos[0]
    source, index, is_new = locate(first, designs.label)
    each = [values_of(servo) for servo in servos]
    stacks = {label: np.array([values[label] for values in each]) for label in each[0]}
    slopes = {label: designs.slopes(points, label) for label in OPERATING_POINT}
    angles = first.angles
    is_angle = index in {SENSOR: angles.sensors, STATE: angles.states}.get(source, ())
    if is_angle or np.ptp(stacks["x_op"], axis=0)[angles.states].any():
        raise ValueError(
            "A schedule cannot follow an angle that wraps, as its variable or in its operating "
            "point. Leave angles= out, and give it the angle unwrapped, within the points."
        )
    model = first.linear_model
    law = first.law
    point = first.point
    if is_new:
        for table in (stacks, slopes):
            table |= {label: _widened(table[label]) for label in BY_INPUT if label in table}
        model = _with_new_input(model, designs.label)
        load_target = None if law.load_target is None else _widened(law.load_target)
        law = replace(law, Kw=_widened(law.Kw), load_target=load_target)
        every = None if point.all_inputs is None else np.append(point.all_inputs, points[0])
        point = replace(point, u=np.append(point.u, points[0]), all_inputs=every)
    for label in OPERATING_POINT:
        if (bends := bend(points, stacks[label], slopes[label])).any():
            stacks[label + BEND] = bends

    # A start from a given input is held within the limits before the variable is known.
    limits = first.limits
    if limits is not None:
        limits = replace(limits, low=stacks["low"].min(axis=0), high=stacks["high"].max(axis=0))
    settings: dict[str, Any] = {
        TABLE + label: stack for label, stack in (stacks | {"variable": points}).items()
    }
    settings |= checks | {"is_new": is_new}
    lag = 1 / (LAG_SPEED * max(map(_fastest_pole, servos)))
    functions = _as_functions(model)
    dynamics = ScheduledDynamics(functions, source, index, lag, first.angles.as_lists(), **settings)
    observer = observer_class(functions, dynamics, [*estimate_labels(model.states), *MEMORY], None)
    return replace(
        first, observer=observer, law=law, point=point, limits=limits, angles=Angles.stored(None)
    )


def frozen_at(servo: Servo, value: float) -> Servo:
    """Return the linear design that a schedule has at a value."""
    step = servo.step
    dynamics = step.observer
    assert isinstance(dynamics, ScheduledDynamics)
    value = float(np.clip(value, *dynamics.points[[0, -1]]))
    values = dynamics.tables.at(value)
    functions = servo.model
    inputs = functions.inputs
    others = dict(servo.point.others)
    if dynamics.is_new:
        values |= {label: values[label][..., :-1] for label in BY_INPUT if label in values}
        others[inputs.labels[-1]] = value
        inputs = Signals(
            inputs.labels[:-1], inputs.positions[:-1], inputs.total - 1, inputs.every_label[:-1]
        )
    A = values["A_minus_I"] + bool(functions.dt) * np.eye(len(functions.states))
    names = (functions.name, functions.states, inputs, functions.sensors, functions.unmeasured)
    rows = values.get("unmeasured_rows")
    model = LinearModel(A, values["B"], values["C"], values["D"], functions.dt, *names, rows)

    Lf = values["Lf"] if values["Lf"].any() else None
    L = values["L"] + A @ values["Lf"]
    design = Design("interpolated", L, filter_gain=Lf)
    observer = Observer(model, Equations.full_order(model, L, Lf), design, None)
    if not isinstance(step, ScheduledStep):
        return observer_alone(observer)
    frozen = step.with_anti_windup(step.frozen(values), values)
    point = replace(frozen.point, given=servo.point.given, others=others)
    parts = (frozen.limits, frozen.anti_windup, dynamics.angles, servo.reference_labels)
    return Servo(observer, frozen.law, point, *parts)


def _widened(array: Array) -> Array:
    """Return an array with a last column of zeros."""
    return np.concatenate([array, np.zeros((*array.shape[:-1], 1))], axis=-1)


def _with_new_input(model: LinearModel, label: str) -> LinearModel:
    rows = None if model.unmeasured_rows is None else _widened(model.unmeasured_rows)
    known = model.inputs
    every = (*known.every_label, label) if known.every_label else ()
    inputs = Signals(
        (*known.labels, label), (*known.positions, known.total), known.total + 1, every
    )
    return replace(
        model, B=_widened(model.B), D=_widened(model.D), inputs=inputs, unmeasured_rows=rows
    )


def _as_functions(model: LinearModel) -> NonlinearModel:
    """Return a model with all its outputs. Inputs that it does not know have no effect in it."""
    n = model.nstates
    columns = [*range(n), *(n + position for position in model.inputs.positions)]
    spread = np.eye(n + model.inputs.total)[columns]
    update = np.hstack([model.A, model.B]) @ spread
    output = model.rows_of(list(range(model.sensors.total))) @ spread
    names = (model.name, model.states, model.inputs, model.sensors, model.unmeasured)
    return NonlinearModel(update, output, {}, model.dt, *names)


def _fastest_pole(servo: Servo) -> float:
    poles = eigenvalues(parts_of(servo.observer).equations.F)
    if servo.law.actuators:
        poles = np.append(poles, eigenvalues(state_feedback_loop(servo.linear_model, servo.law)[0]))
    return float(abs(poles).max()) or 1.0
