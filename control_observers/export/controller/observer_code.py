"""The C code of an observer, alone or with a gain."""

from typing import Any

import numpy as np

from ...controller.servo import Servo
from ...controller.step import Sample, State
from ...model.nonlinear_plant import Params
from ...numerics.dense import Array
from ...numerics.staging import named
from ...observer.linear_dynamics import LinearDynamics
from ...symbolic.program import Program
from .. import c_templates
from ..selftest import selftest_code
from ..settings import as_settings
from . import observer_templates as text
from .design import tunable_design
from .source_file import SourceFile, add_compensated, require_finite, store, vector
from .trial_runs import trial_runs

INTEGERS = ("&s->started", "s->interval")
NONE = np.zeros(0)


def observer_code(servo: Servo, name: str, real: str, tunable: Any) -> tuple[str, str]:
    """Return the header and the source, with ``NAME_control`` if the law has actuators."""
    settings = as_settings(tunable, tunable_design(servo, with_limits=False), servo.params, name)
    file = SourceFile(servo, settings, name, real)
    file.meanings = {
        "K": "the K that export_c was given",
        "Kf": "r enters as it is: u = r - K xhat",
    }
    steps = _Steps(file)
    point = servo.point
    centres = [point.x, point.y, point.u, np.zeros(servo.law.Kf.shape[1])]
    file.check(steps.call_each if file.has_functions else None, centres)

    m = len(point.u)
    has_law = bool(servo.law.actuators)
    file.constants.array("no_u", np.zeros(m), "no inputs")
    fields = file.fields
    fields |= {"inputs": m, "input_room": max(m, 1)}
    fields["input_note"] = text.INPUT_IS_USED if steps.needs_input else text.INPUT_IS_NOT_USED
    memory = text.LINEAR_MEMORY if file.is_linear else text.CLOCK
    fields["memory"] = file.filled(c_templates.INTERVAL if file.schedule else memory)
    fields["memory"] += text.STARTED if file.keeps_prediction else ""
    fields["set_clock"] = text.SET_CLOCK if file.has_clock else ""
    fields["advance_clock"] = file.filled(text.ADVANCE_CLOCK) if file.has_clock else ""
    for key in ("start", "estimate", "advance", *["control"] * has_law):
        fields[key] = file.printed(getattr(steps, key), INTEGERS)
    fields["mentions"] = file.constants.mentions()
    fields["control_declaration"] = file.filled(text.CONTROL_DECLARATION) if has_law else ""

    runs = trial_runs(servo, file.step, real, can_resume=False)
    sample = file.filled(text.TEST_CONTROL if has_law else text.TEST_OBSERVER)
    functions = file.filled(text.FUNCTIONS, *[text.CONTROL_FUNCTION] * has_law)
    selftest = selftest_code(file.constants, functions, runs, file.filled(text.TEST_INIT), sample)
    return file.files("A discrete observer", text.USAGE, text.DECLARATIONS, functions, selftest)


class _Steps:
    """Records each C function on the fields of the struct ``s``."""

    def __init__(self, file: SourceFile) -> None:
        self._file = file
        self._point = file.servo.point
        observer = file.servo.live_step.observer
        #: Whether the estimate depends on the input of its own sample.
        self.needs_input = observer.direct
        if isinstance(observer, LinearDynamics):
            self.needs_input = bool((observer.equations.N @ observer.equations.D).any())
        if file.schedule is not None:
            self.needs_input = file.schedule.needs_input
        self._variable = file.variable_among(range(len(self._point.u)))
        file.labels["u"] = file.servo.model.inputs.labels

    def call_each(self, t: Any, params: Params, guess: Array, y: Array, u: Array, r: Array) -> None:
        step = self._file.servo.live_step
        z = self._file.start(step, guess)
        step.observer.advance(t, z, y, u, params)
        if step.law.actuators:
            step.control(State(z, NONE, NONE), Sample(t, r, y, NONE, params))

    def start(self, program: Program) -> None:
        file = self._file
        step = file.named_step(program)
        guess = file.taken(program, "guess", "x", self._point.x)
        file.write_state(program, "s->", file.start(step, guess))
        self._keep_prediction(program, step.observer)
        store(program, {"s->low": np.zeros(file.summed), "s->xhat": guess})

    def estimate(self, program: Program) -> None:
        file = self._file
        step, params = file.tuned_step(program)
        observer = step.observer
        program.comment("The arguments, and the state")
        y = file.taken(program, "y", "y", self._point.y)
        if self.needs_input:
            u = file.taken(program, "u", "u", self._point.u, self._variable)
        else:
            u = named("u", vector(program, "u", len(self._point.u)), "u")
        t = file.time(program, "s->")
        z = file.read_state(program, "s->")
        # An input that the estimate does not need may be anything, and spoils only the innovation.
        xhat = observer.estimate(t, z, y, u if self.needs_input else self._point.u, params)
        innovation = named("innovation", observer.innovation(t, z, y, u, params), "y")
        if isinstance(observer, LinearDynamics):
            z = observer.started(z, y, u if self.needs_input else self._point.u)
        require_finite(program, xhat, z if file.keeps_prediction else NONE)
        program.comment("Keep the results")
        if file.keeps_prediction:
            file.write_state(program, "s->", z)
        store(program, {"s->xhat": step.reported(xhat), "s->innovation": innovation})

    def advance(self, program: Program) -> None:
        file = self._file
        step, params = file.tuned_step(program)
        program.comment("The input, this sample's measurements, and the state")
        u = file.taken(program, "u", "u", self._point.u, self._variable)
        y = self._measurements(program)
        z = file.read_state(program, "s->")
        following = step.observer.advance(file.time(program, "s->"), z, y, u, params)
        following = step.unwound(State(following, NONE, NONE)).z
        change = file.change(program, z, following)
        require_finite(program, change, following[file.summed :])
        program.comment("Add the change by Kahan's sum, so that none is lost in rounding")
        add_compensated(program, change, ("s->z", "s->low"), ("s->z", "s->low"))
        program.comment("Keep the rest")
        file.write_state(program, "s->", following, file.summed)
        self._keep_prediction(program, step.observer)
        store(program, {"s->u": u})

    def control(self, program: Program) -> None:
        file = self._file
        step, params = file.tuned_step(program)
        program.comment("The reference, this sample's measurements, and the state")
        r = file.taken(program, "r", "r", np.zeros(step.law.Kf.shape[1]))
        sample = Sample(file.time(program, "s->"), r, self._measurements(program), NONE, params)
        u = step.control(State(file.read_state(program, "s->"), NONE, NONE), sample).u
        require_finite(program, u)
        store(program, {"u": u})

    def _measurements(self, program: Program) -> Array:
        return named("y", vector(program, "s->y", len(self._point.y)), "y")

    def _keep_prediction(self, program: Program, observer: Any) -> None:
        """Write ``forecast`` for firmware to read, where it is no part of the state."""
        if self._file.is_linear and not self._file.keeps_prediction:
            z = vector(program, "s->z", self._file.order)
            store(program, {"s->forecast": observer.prediction(z)})
