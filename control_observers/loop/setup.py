"""The arguments that every function of a loop shares, checked once."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arguments.labels import is_default
from ..controller.build import as_integrated, plain_servo
from ..controller.servo import Servo
from ..controller.system import Controller, servo_of
from ..display.text import listing
from ..errors import warn
from ..model.nonlinear_plant import NonlinearModel
from ..model.operating_point import (
    OperatingPoint,
    equilibrium_fault,
    is_equilibrium,
    warn_unless_equilibrium,
)
from ..model.plant import LinearModel
from ..observer.parts import model_of, parts_of, variable_input
from .assembly import Loop
from .design_point import may_be_elsewhere
from .hold import Hold
from .true_point import true_point
from .variable import with_variable_input
from .wiring import Wiring, confirmed, wire


@dataclass(frozen=True)
class Setup:
    """A true plant, a controller, and how the two are joined."""

    plant: LinearModel | NonlinearModel
    servo: Servo
    wiring: Wiring
    hold: Hold
    #: The true plant's state and all its inputs at the operating point.
    point: OperatingPoint
    #: The labels of those that are neither given nor determined there.
    undetermined: frozenset[str]

    @cached_property
    def functions(self) -> NonlinearModel:
        """The true plant as functions."""
        return _as_functions(self.plant)

    @cached_property
    def linear_plant(self) -> LinearModel:
        """The true plant, linearised at the operating point if need be."""
        plant = self.plant
        if isinstance(plant, LinearModel):
            return plant
        return plant.linearised(self.point.x, self.point.u)

    @property
    def variable(self) -> str | None:
        """The label of the true plant's input that is a schedule's variable, if one is."""
        label = variable_input(self.servo.observer)
        if label is None:
            return None
        known = self.servo.model.inputs.labels.index(label)
        is_driven = known in self.servo.law.actuators
        return None if is_driven else self.plant.inputs.labels[self.wiring.inputs[known]]

    def linear_loop(self, check_point: bool = True) -> Loop:
        """Return the loop within its limits. ``check_point`` warns of any `point_doubt`."""
        model, equations, *_ = parts_of(self.servo.observer)
        plant = self.plant
        wiring = self.wiring
        if isinstance(plant, NonlinearModel):
            if check_point and (doubt := self.point_doubt()):
                warn(doubt)
            advice = "Add it to operating_point, by label."
            self.warn_if_undetermined([*plant.states, *plant.inputs.labels], advice)
            wiring = wiring.linearised(self.linear_plant)
        return Loop(self.linear_plant, model, equations, wiring, self.servo.linear_law, self.hold)

    def point_doubt(self) -> str:
        """Return why zero may be the wrong point to linearise at; nothing if a point was given."""
        plant = self.plant
        if self.point.given or isinstance(plant, LinearModel):
            return ""
        if fault := equilibrium_fault(_as_sensed(plant, self.wiring), self.point):
            return fault
        if not may_be_elsewhere(plant, self.linear_plant, self.servo.linear_model, self.wiring):
            return ""
        return (
            "sys is nonlinear, and is linearised at zero. There it differs from the observer's "
            "model, which may have been made at another point. Give operating_point=(states, "
            "inputs), here or to servo_controller; give (0, 0) if zero is meant."
        )

    def warn_if_undetermined(self, used: Sequence[str], advice: str) -> None:
        """Warn if the operating point is about to stand for a value that it does not give."""
        values = dict(
            zip([*self.plant.states, *self.plant.inputs.labels], [*self.point.x, *self.point.u])
        )
        guesses = [
            f"{label!r} = {values[label]:.4g}" for label in used if label in self.undetermined
        ]
        if guesses:
            warn(
                "operating_point does not give all of sys, and being at rest does not determine "
                f"it. This takes {listing(guesses)}. {advice}"
            )


def set_up(
    sys: Any,
    observer: Any,
    K: Any,
    delay: Any,
    checked: dict[Any, Servo] | None = None,
    **options: Any,
) -> Setup:
    """Check a loop. ``options`` are those that a `Controller` has built in.

    ``checked`` keeps the controller of an observer and a gain from one plant to the next.
    """
    if isinstance(observer, Controller):
        servo = as_servo(observer, K, **options)
        plant, wiring = wire(with_variable_input(sys, servo.observer), servo.model)
        point = None
    else:
        model = model_of(observer)
        plant, wiring = wire(with_variable_input(sys, observer), model)
        point, own_point = _as_points(options.get("operating_point"), plant, wiring, model)
        outputs = plant.sensors.labels
        integrated = as_integrated(options.get("integral_action"), outputs, wiring.sensors)
        checked = {} if checked is None or own_point.given else checked
        if (key := tuple(integrated)) not in checked:
            Kf = options.get("feedfwd_gain")
            checked[key] = plain_servo(observer, K, integrated, Kf, own_point)
        servo = checked[key]
    sensed = _as_sensed(plant, wiring)
    is_carried_over = point is None
    undetermined: frozenset[str] = frozenset()
    if point is None:
        point, undetermined = true_point(sensed, wiring, servo.model, servo.point)
    wiring = confirmed(plant, point, wiring, servo)
    if is_carried_over and point.given and _may_be_other_states(plant, servo.model, wiring):
        point, undetermined = min(
            (point, undetermined),
            true_point(sensed, replace(wiring, state_map=None), servo.model, servo.point),
            key=lambda candidate: not is_equilibrium(sensed, candidate[0]),
        )
    if point.given:
        warn_unless_equilibrium(sensed, point)
    hold = Hold.of(
        servo.law.delay if delay is None else delay,
        plant,
        wiring.dt,
        [wiring.inputs[i] for i in servo.law.actuators],
    )
    return Setup(plant, servo, wiring, hold, point, undetermined)


def as_servo(observer: Any, K: Any, **options: Any) -> Servo:
    """Return the parts of a controller, or of an observer and a gain that stand for one."""
    if not isinstance(observer, Controller):
        model = model_of(observer)
        outputs = model.sensors.among(model.unmeasured)
        integrated = as_integrated(options.get("integral_action"), outputs, model.sensors.positions)
        return plain_servo(observer, K, integrated, None)
    for name, value in ({"K": K} | options).items():
        if value is not None:
            raise ValueError(
                f"{name} was given with a controller, which has its own. Leave it out here, and "
                "give it to servo_controller."
            )
    return servo_of(observer)


def _may_be_other_states(
    plant: LinearModel | NonlinearModel, model: LinearModel | NonlinearModel, wiring: Wiring
) -> bool:
    """Tell whether states that were matched by position may be other quantities."""
    labels = [*plant.states, *model.states]
    is_renamed = len(set(labels)) == len(labels) and not any(map(is_default, labels))
    return is_renamed or not wiring.established


def _as_functions(plant: LinearModel | NonlinearModel) -> NonlinearModel:
    return plant if isinstance(plant, NonlinearModel) else NonlinearModel.of_linear(plant)


def _as_sensed(plant: LinearModel | NonlinearModel, wiring: Wiring) -> NonlinearModel:
    """Return the true plant as functions, with only the outputs that the observer reads."""
    return replace(_as_functions(plant), sensors=plant.sensors.pick(wiring.sensors))


def _as_points(
    value: Any,
    plant: LinearModel | NonlinearModel,
    wiring: Wiring,
    model: LinearModel | NonlinearModel,
) -> tuple[OperatingPoint | None, OperatingPoint]:
    """Return ``operating_point=`` for the true plant, and for the model. It may be either's.

    The first is None if it is the model's, which is then carried over as a controller's is.
    """
    if value is None:
        point = OperatingPoint.of(None, plant)
        return replace(point, y=point.y[wiring.sensors]), OperatingPoint.of(None, model)
    designed = None
    with suppress(ValueError):
        designed = OperatingPoint.of(value, model)
    try:
        point = OperatingPoint.of(value, plant)
        if point.x.any():
            wiring.require_state_map("operating_point")
    except (ValueError, TypeError):
        if designed is None:
            raise
        return None, designed
    point = replace(point, y=point.y[wiring.sensors])

    # Where it fits both, it is the true plant's, unless only the other reading is at rest.
    sensed = _as_sensed(plant, wiring)
    true_signals = (plant.states, plant.inputs.labels)
    is_ambiguous = true_signals != (model.states, model.inputs.labels)
    if designed is not None and is_ambiguous and not is_equilibrium(sensed, point):
        carried_over = true_point(sensed, wiring, model, designed)[0]
        if is_equilibrium(sensed, carried_over):
            return None, designed
    return point, _as_observed(point, plant, wiring, model)


def _as_observed(
    point: OperatingPoint,
    plant: LinearModel | NonlinearModel,
    wiring: Wiring,
    model: LinearModel | NonlinearModel,
) -> OperatingPoint:
    """Return the true plant's operating point as the observer's model has it."""
    x = np.zeros(len(model.states))
    if point.x.any():
        x = wiring.require_state_map("operating_point") @ point.x
        if unmatched := wiring.unmatched(model.states):
            warn(
                f"operating_point is that of sys, which has no {listing(map(repr, unmatched))}, so "
                "the observer takes zero there. Name the states alike in both, or give the "
                "observer's own point to servo_controller."
            )
    same_inputs = (len(point.u), wiring.inputs) == (model.inputs.total, [*model.inputs.positions])
    others = dict(zip(plant.inputs.labels, point.u.tolist()))
    all_inputs = point.u if same_inputs else None
    return OperatingPoint(x, point.u[wiring.inputs], point.y, True, all_inputs, others)
