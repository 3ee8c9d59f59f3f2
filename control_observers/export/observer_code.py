"""The C code of an observer, alone or with a gain."""

from typing import Any

import numpy as np

from ..controller.servo import Servo
from ..controller.step import Sample, State
from ..model.operating_point import OperatingPoint
from ..model.signals import Angles
from ..numerics.angles import wrapped_at
from ..numerics.dense import Array
from ..observer.linear_dynamics import LinearDynamics
from ..observer.parts import dynamics_of, model_of, state_names
from ..symbolic.program import Program
from . import observer_templates as text
from .controller_code import tunable_design, tuned_step
from .settings import as_settings
from .source_file import SourceFile, require_finite, vector


def observer_code(
    observer: Any, servo: Servo | None, name: str, real: str, tunable: Any
) -> tuple[str, str]:
    """Return the header and the source, with ``NAME_control`` if there is a law."""
    model = model_of(observer)
    point = OperatingPoint.of(None, model)
    dynamics = dynamics_of(observer, point, Angles.stored(None), live=True)
    design = {} if servo is None else tunable_design(servo, with_limits=False)
    settings = as_settings(tunable, design, observer.params, name)
    file = SourceFile(observer, dynamics, point, settings, name, real)
    steps = _Steps(file, servo)
    centres = [point.x, point.y, point.u, np.zeros(servo.law.Kf.shape[1] if servo else 0)]
    file.check(steps.call_each if steps.has_functions else None, centres)

    for label, rest in zip("XYU", centres):
        file.add_range(label, rest)
    m = len(point.u)
    needs_input = steps.estimate_needs_input
    file.fields |= {"nu": m, "inputs": max(m, 1), "read_by_estimate": m if needs_input else 0}
    file.fields["input_note"] = text.INPUT_IS_USED if needs_input else text.INPUT_IS_NOT_USED
    file.fields["set_time"] = "" if isinstance(dynamics, LinearDynamics) else text.SET_TIME
    file.fields["keep_time"] = file.fields["set_time"] and file.filled(text.KEEP_TIME)
    file.fields |= {
        key: file.printed(getattr(steps, key)) for key in ("begin", "estimate", "advance")
    }
    declarations = [text.DECLARATIONS]
    functions = [text.FUNCTIONS]
    if servo is not None:
        file.add_range("R", centres[3])
        file.fields |= {"nr": len(centres[3]), "control": file.printed(steps.control)}
        declarations.append(text.CONTROL_DECLARATION)
        functions.append(text.CONTROL_FUNCTION)
    file.add_settings()
    signals = {"y": model.sensors.labels, "u": model.inputs.labels, "xhat": state_names(observer)}
    texts = (file.filled(*declarations), file.filled(*functions))
    return file.files("A discrete observer", text.USAGE, *texts, signals)


class _Steps:
    """Records each C function on the fields of the struct ``s``."""

    def __init__(self, file: SourceFile, servo: Servo | None) -> None:
        self._file = file
        self._servo = servo
        dynamics = file.dynamics
        self._n, self._p, self._m = map(len, (file.point.x, file.point.y, file.point.u))
        self.has_functions = bool(servo and servo.law.function)
        self.estimate_needs_input = dynamics.direct
        if isinstance(dynamics, LinearDynamics):
            self.estimate_needs_input = bool((dynamics.equations.N @ dynamics.equations.D).any())
        else:
            self.has_functions = True

    def call_each(self, t: Any, params: Any, guess: Array, y: Array, u: Array, r: Array) -> None:
        z = self._file.start(guess)
        none = np.zeros(0)
        self._file.dynamics.advance(t, z, y, u, params)
        if self._servo is not None:
            self._servo.live_step.control(State(z, none, none), Sample(t, r, y, none, params))

    def begin(self, program: Program) -> None:
        self._file.write_state(program, "s", self._file.start(vector(program, "s->xhat", self._n)))

    def estimate(self, program: Program) -> None:
        file = self._file
        dynamics, params, _ = self._file.tuned(program)
        z = file.read_state(program, "s")
        y = vector(program, "y", self._p)
        u = vector(program, "u", self._m) if self.estimate_needs_input else np.zeros(self._m)
        xhat = dynamics.estimate(file.time(program, "s"), z, y, u, params)
        if isinstance(dynamics, LinearDynamics):
            z = dynamics.started(z, y, u)
        require_finite(program, xhat, z)
        file.write_state(program, "s", z)
        program.argument("s->xhat", (self._n,))[:] = wrapped_at(xhat, dynamics.angles.states)

    def advance(self, program: Program) -> None:
        file = self._file
        dynamics, params, _ = self._file.tuned(program)
        z = file.read_state(program, "s")
        y = self._readings(program)
        u = vector(program, "u", self._m)
        following = dynamics.advance(file.time(program, "s"), z, y, u, params)
        following, low = file.summed(program, "s", z, following)
        require_finite(program, following, low)
        has_function = self._servo and self._servo.law.function
        file.write_state(
            program,
            "s",
            following if has_function else wrapped_at(following, dynamics.angles.states),
        )
        program.argument("s->low", low.shape)[:] = low

    def control(self, program: Program) -> None:
        assert self._servo is not None
        file = self._file
        none = np.zeros(0)
        step, params = tuned_step(self._servo, file, program)
        r = vector(program, "r", step.law.Kf.shape[1])
        sample = Sample(file.time(program, "s"), r, self._readings(program), none, params)
        u = step.control(State(file.read_state(program, "s"), none, none), sample).u
        require_finite(program, u)
        program.argument("u", (self._m,))[:] = u

    def _readings(self, program: Program) -> Array:
        return vector(program, "s->y", self._p)
