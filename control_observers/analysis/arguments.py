"""Check the plant, the controller and the options of an analysis, and join them into a loop."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import control as ct
import numpy as np

from ..arguments.labels import is_default
from ..arguments.values import as_array, as_number
from ..controller.build import require_inputs
from ..controller.feedforward import warn_of_idle_actuators
from ..controller.system import Controller, NonlinearController
from ..display.text import named
from ..errors import warn
from ..loop.assembly import Loop
from ..loop.hold import Hold
from ..loop.setup import as_servo, set_up
from ..loop.wiring import Wiring
from ..model.likeness import is_really_nonlinear
from ..model.nonlinear_plant import NonlinearModel, as_model, is_nonlinear
from ..model.operating_point import OperatingPoint, warn_unless_equilibrium
from ..model.plant import LinearModel, as_plant
from ..model.realisation import realised
from ..model.signals import Signals, is_generic
from ..model.systems import Matrices, Timebase, describe_timebase, timebase, timebases_agree
from ..numerics.interconnection import static
from ..observer.linear import Observer, sampling_advice
from ..observer.parts import parts_of
from .data import as_measured_plant
from .linear_loop import LinearLoop

NO_POINT = (
    "sys is nonlinear, and is linearised at zero. Give operating_point=, where the compensator is "
    "to hold it; if that is zero, operating_point=(0, 0)."
)


@dataclass(frozen=True)
class Design:
    """A controller in any form that an analysis takes, with the options that go with it."""

    observer: Any
    K: Any = None
    integral_action: Any = None
    delay: Any = None
    operating_point: Any = None
    #: The checked controllers so far, which the plants of a sweep share.
    servos: dict[Any, Any] = field(default_factory=dict)

    def round(self, sys: Any, with_disturbances: bool = False) -> tuple[LinearLoop, str]:
        """Return the loop round a plant, and any doubt of the point at which it is linearised."""
        delay = 0.0 if self.delay is None else as_number(self.delay, "delay", allow_zero=True)
        if self._is_compensator:
            return self._compensator_loop(sys, delay)
        if isinstance(sys, ct.FrequencyResponseData):
            return self._measured_loop(sys, delay), ""
        is_continuous = not getattr(self.observer, "dt", 0)
        options = {"integral_action": self.integral_action, "operating_point": self.operating_point}
        held_delay = 0 if is_continuous else self.delay
        setup = set_up(sys, self.observer, self.K, held_delay, self.servos, **options)
        loop = setup.linear_loop(check_point=False)
        require_inputs(loop.law)
        if not with_disturbances:
            loop = loop.undisturbed()
            warn_of_idle_actuators(list(loop.actuator_labels), loop.law)
        return LinearLoop.of(loop, delay if is_continuous else 0), setup.point_doubt()

    @property
    def variable(self) -> str | None:
        """The label of a schedule's variable; None for any other design."""
        return getattr(self.observer, "variable", None)

    def frozen(self, key: Any, sys: Any) -> "Design":
        """Return a schedule at its variable's value among some parameters, or else the design."""
        if self.variable is None:
            return self
        if not isinstance(key, dict) or self.variable not in key:
            raise ValueError(f"A schedule needs its variable {self.variable!r} among parameters.")
        value = key[self.variable]
        design = replace(self, observer=self.observer.at(value), servos={})
        is_input = is_nonlinear(sys) and self.variable in sys.input_labels
        if not is_input or self.operating_point is not None:
            return design
        # The plant is linearised with that input at the variable's value.
        servo = as_servo(design.observer, self.K, integral_action=self.integral_action)
        point = replace(servo.point, given=True, others=servo.point.others | {self.variable: value})
        return Design(NonlinearController(replace(servo, point=point), None), delay=self.delay)

    @property
    def _is_compensator(self) -> bool:
        if isinstance(self.observer, Observer | Controller) or self.K is not None:
            return False
        return isinstance(self.observer, ct.LTI | Real | np.ndarray)

    def _measured_loop(self, data: ct.FrequencyResponseData, delay: float) -> LinearLoop:
        """Return an observer-based loop round data, which keeps the model for state feedback."""
        _refuse_point(self.operating_point)
        servo = as_servo(self.observer, self.K, integral_action=self.integral_action)
        require_inputs(servo.law)
        model, equations, *_ = parts_of(servo.observer)
        law = servo.linear_law
        delay = law.delay if self.delay is None else delay
        known = model.inputs.pick(law.actuators)
        if data.ninputs != len(known):
            inputs = model.inputs.find_in(data.input_labels, "input")
            inputs = [inputs[index] for index in law.actuators]
        else:
            inputs = known.find_in(data.input_labels, "input")
        sensors = model.sensors.find_in(data.output_labels, "output")
        dt = _shared_timebase(timebase(data), model.dt)

        every = (list(range(len(model.inputs))), list(range(len(model.sensors))))
        wiring = Wiring(dt, *every, state_map=None, arbitrary=True)
        nominal = Loop(model, model, equations, wiring, law, Hold(None, law.actuators))
        nominal = nominal.undisturbed()
        plant = as_measured_plant(data, inputs, sensors, dt, delay, nominal.driven_part())
        return LinearLoop(plant, nominal, dt, known.labels, model.sensors.labels)

    def _compensator_loop(self, sys: Any, delay: float) -> tuple[LinearLoop, str]:
        if self.integral_action is not None:
            raise ValueError("integral_action was given with a compensator, which has its own.")
        compensator, labels, own_dt = _as_compensator(self.observer)
        doubt = ""
        if isinstance(sys, ct.FrequencyResponseData):
            _refuse_point(self.operating_point)
        elif is_nonlinear(sys):
            plant, doubt = _linearised(as_model(sys), self.operating_point)
        else:
            plant = _as_linear_plant(sys)
        dt = _shared_timebase(timebase(sys), timebase(sys) if own_dt is None else own_dt)
        try:
            inputs = _matched(labels[1], sys.input_labels, "output", "input")
            sensors = _matched(labels[0], sys.output_labels, "input", "output")
        except ct.ControlDimension as error:
            raise ct.ControlDimension(f"{error}{sampling_advice(self.observer)}") from None
        names = [tuple(sys.input_labels[k] for k in inputs)]
        names.append(tuple(sys.output_labels[k] for k in sensors))
        if isinstance(sys, ct.FrequencyResponseData):
            data = as_measured_plant(sys, inputs, sensors, dt, delay, None)
            return LinearLoop(data, compensator, dt, names[0], names[1]), ""

        hold = Hold.of(delay if dt else 0, plant, dt, inputs)
        if dt:
            delay = hold.whole if hold.is_long else 0
            hold = hold.shortened()
        driven = hold.driven(plant)
        matrices = (driven.A, driven.Bu, driven.C[sensors], driven.Du[sensors])
        return LinearLoop(matrices, compensator, dt, names[0], names[1], delay), doubt


def _as_linear_plant(sys: Any) -> LinearModel:
    """Check a plant for a compensator, which may be a mere gain."""
    if isinstance(sys, ct.TransferFunction):
        sys = realised(sys, "sys")
    if not (isinstance(sys, ct.StateSpace) and sys.nstates == 0):
        return as_plant(sys)
    signals = (Signals.every(sys.input_labels), Signals.every(sys.output_labels))
    return LinearModel(*static(as_array(sys.D, "sys.D")), timebase(sys), sys.name, (), *signals)


def _as_compensator(value: Any) -> tuple[Matrices, list[list[str]], Timebase | None]:
    """Return its matrices, the labels of its inputs and outputs, and its timebase if it has one."""
    if isinstance(value, ct.FrequencyResponseData):
        raise TypeError("The compensator must be a StateSpace or a TransferFunction, not data.")
    if not isinstance(value, ct.LTI):
        D = np.atleast_2d(as_array(value, "The compensator"))
        value = ct.ss(*static(D), dt=None)
    dt = None if value.dt is None else timebase(value)
    if isinstance(value, ct.TransferFunction):
        value = realised(value, "the compensator")
    A, B, C, D = (as_array(getattr(value, name), f"The compensator's {name}") for name in "ABCD")
    outputs = [label.removeprefix("minus_") for label in value.output_labels]
    return (A, B, C, D), [value.input_labels, outputs], dt if len(A) else dt or None


def _matched(own: Sequence[str], labels: Sequence[str], own_noun: str, noun: str) -> list[int]:
    """Locate a compensator's signals among the plant's: by label, else by position."""
    # A compensator's default labels, such as u[0] for an input, are those of the other side.
    is_default_of_its_own = is_generic(own) and own[0][0] == ("u" if own_noun == "input" else "y")
    if set(own) <= set(labels) and not is_default_of_its_own:
        return [labels.index(label) for label in own]
    named_alike = [label for label in own if label in labels and not is_default(label)]
    if len(own) == len(labels) and all(own.index(k) == labels.index(k) for k in named_alike):
        return list(range(len(own)))
    raise ct.ControlDimension(
        f"The compensator has the {named(own_noun, own)}, which cannot be matched by label or by "
        f"position to the {named(noun, labels)} of sys. It must take y alone, and give -u."
    )


def _linearised(plant: NonlinearModel, operating_point: Any) -> tuple[LinearModel, str]:
    point = OperatingPoint.of(operating_point, plant)
    if point.given:
        warn_unless_equilibrium(plant, point)
    is_doubtful = not point.given and is_really_nonlinear(plant)
    return plant.linearised(point.x, point.u), NO_POINT if is_doubtful else ""


def _shared_timebase(plant: Timebase, controller: Timebase) -> Timebase:
    """Return the loop's timebase. A discrete controller holds the input of a continuous plant."""
    if not plant and controller is not True:
        return controller
    if timebases_agree(plant, controller):
        return controller if plant is True else plant
    raise ValueError(
        f"The timebases differ: sys is {describe_timebase(plant)} but the controller is "
        f"{describe_timebase(controller)}. Sample it with the period at which it runs."
    )


def _refuse_point(operating_point: Any) -> None:
    if operating_point is not None:
        raise ValueError("operating_point does not apply to a frequency response. Leave it out.")


def checked_loop(sys: Any, design: Design, with_disturbances: bool = False) -> LinearLoop:
    """Return the loop of one plant, and warn of a doubtful linearisation."""
    loop, doubt = design.round(sys, with_disturbances)
    if doubt:
        warn(doubt)
    return loop
