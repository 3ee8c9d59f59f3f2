"""The C code of a whole controller."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..controller.algebraic_loop import solve_linear
from ..controller.limits import Limits
from ..controller.servo import Servo
from ..controller.step import Action, Sample, State, Step
from ..model.nonlinear_plant import Params
from ..numerics.dense import Array
from ..numerics.staging import branch, is_numeric
from ..observer.linear import Observer
from ..observer.parts import state_names
from ..symbolic.program import Program
from . import controller_templates as text
from .settings import Setting, as_settings
from .source_file import LARGEST, REFUSED, SourceFile, compensated, require_finite, vector


def controller_code(servo: Servo, name: str, real: str, tunable: Any) -> tuple[str, str]:
    """Return the header and the source."""
    step = servo.live_step
    labels = servo.labels
    point = servo.point
    settings = as_settings(tunable, tunable_design(servo, with_limits=True), servo.params, name)
    file = SourceFile(servo.observer, step.observer, point, settings, name, real)
    steps = _Steps(file, servo)
    r0 = np.zeros(len(labels["r"]))
    centres = [point.x, np.zeros(len(labels["xi"])), r0, point.y, step.w0]
    file.check(None if servo.has_matrices else steps.call_each, centres)

    rests = {"X": point.x, "R": r0, "Y": point.y, "W": step.w0, "U": step.u0}
    for (label, rest), reach in zip(rests.items(), _reaches(servo, real)):
        file.add_range(label, rest, reach)
    fields = file.fields
    limits = _limits_of(servo)
    fields |= {f"n{key}": len(labels[key]) for key in "rwu"}
    fields |= {"ni": max(len(labels["xi"]), 1), "loads": max(len(labels["w"]), 1)}
    if any(setting.key == "low" for setting in settings):
        fields |= {"low": "s->settings.low", "high": "s->settings.high"}
    else:
        fields["low"] = file.constants.array("LOW", limits.low)
        fields["high"] = file.constants.array("HIGH", limits.high)
    has_clock = not isinstance(servo.observer, Observer)
    fields["set_time"] = text.SET_TIME if has_clock else ""
    fields["note_time"] = text.NOTE_TIME if has_clock else ""
    fields["keep_time"] = file.filled(text.KEEP_TIME) if has_clock else ""
    fields |= {key: file.printed(getattr(steps, key)) for key in ("begin", "control", "update")}
    can_resume = labels["xi"] or limits.rates
    fields["resume_declaration"] = file.filled(text.RESUME_DECLARATION) if can_resume else ""
    fields["resume"] = file.filled(text.RESUME) if can_resume else ""
    file.add_settings()

    signals = {"r": labels["r"], "y": labels["y"], "inputs": labels["w"], "u": labels["u"]}
    signals["xhat"] = state_names(servo.observer)
    texts = (file.filled(text.DECLARATIONS), file.filled(text.FUNCTIONS))
    return file.files("A discrete controller", text.USAGE, *texts, signals)


def tunable_design(servo: Servo, with_limits: bool) -> dict[str, Any]:
    """Return the settings that each name in ``tunable=`` stands for."""
    law = servo.law
    limits = _limits_of(servo)
    design = {}
    if law.function is None:
        meaning = "row by row, as it was given"
        if any(target is not None for target in (law.reference_target, law.load_target)):
            meaning += "; the feedforward follows it"
        design["K"] = [Setting("K", "K", np.hstack([law.own_K, law.Ki]), meaning)]
    if with_limits:
        bounds = {"low": limits.low, "high": limits.high}
        if limits.rates is not None:
            bounds |= {"fall": limits.rates.fall, "rise": limits.rates.rise}
        design["limits"] = [Setting(key, key, bounds[key], text.MEANINGS[key]) for key in bounds]
    return design


def tuned_step(servo: Servo, file: SourceFile, program: Program) -> tuple[Step, Params]:
    """Return the step and the parameters, with firmware's settings."""
    observer, params, values = file.tuned(program)
    step = servo.live_step.unwinding(servo.params, servo.Ki_inverse)
    step = replace(step, observer=observer)
    if "K" in values:
        K = values["K"]
        n = step.law.own_K.shape[1]
        program.exit_if(np.logical_not((abs(K) <= LARGEST[file.real]).all()), REFUSED)
        step = replace(step, law=step.law.with_gains(K[:, :n], K[:, n:]))
        inverse = _Ki_inverse(servo, step)
        turns = [step.turn(turn.x, params, inverse) for turn in step.ignored_turns]
        step = replace(step, ignored_turns=tuple(turns))
    if "low" in values:
        is_valid = (values["low"] < values["high"]).all()
        rates = _limits_of(servo).rates
        if rates is not None:
            is_valid = is_valid & ((values["fall"] < 0) & (values["rise"] > 0)).all()
            rates = replace(rates, fall=values["fall"], rise=values["rise"])
        program.exit_if(np.logical_not(is_valid), REFUSED)
        step = replace(step, limits=Limits(values["low"], values["high"], rates))
    if step.anti_windup is not None and ("K" in values or "low" in values):
        Ki = step.law.Ki if step.law.function is None else servo.linear_law.Ki
        step = replace(step, anti_windup=step.anti_windup.retuned(Ki, step.limits))
    return step, params


class _Steps:
    """Records each C function. ``now`` holds one sample: its signals, and the state before it."""

    def __init__(self, file: SourceFile, servo: Servo) -> None:
        self._file = file
        self._servo = servo
        self._sizes = {key: len(labels) for key, labels in servo.labels.items()}
        self._sizes["previous"] = len(servo.state_labels[2])

    def call_each(self, t: Any, params: Params, guess: Array, xi: Array, *signals: Array) -> None:
        step = self._servo.live_step
        r, y, w = signals
        state = State(self._file.start(guess), xi, np.zeros(0))
        sample = Sample(t, r, y, w, params)
        if step.limits is not None:  # from rest, rate limits would let no input get far
            step = replace(step, limits=replace(step.limits, rates=None))
        step.update(state, sample, step.control(state, sample))

    def begin(self, program: Program) -> None:
        guess = vector(program, "s->xhat", self._sizes["xhat"])
        self._file.write_state(program, "s", self._file.start(guess))

    def control(self, program: Program) -> None:
        file = self._file
        step, params = tuned_step(self._servo, self._file, program)
        xi = self._read(program, "s->xi", "xi")
        previous = self._read(program, "s->held", "previous")
        state = State(file.read_state(program, "s"), xi, previous)
        sample = self._sample(program, params)
        if len(xi):
            held = self._read(program, "s->held", "u")
            inverse = _Ki_inverse(self._servo, step)
            is_resuming = program.leaf("named", "s->resuming") > 0
            start = state
            xi = branch(
                is_resuming, lambda: step.bumpless(start, sample, held, inverse).xi, lambda: xi
            )
            state = state._replace(xi=xi)
        action = step.control(state, sample)
        require_finite(program, action.u, action.unsaturated, action.xhat)

        file.write_state(program, "now", state.z)
        results = {"xi": xi, "previous": previous, "u": action.u, "unsaturated": action.unsaturated}
        for key, values in (results | {"xhat": step.reported(action.xhat)}).items():
            program.argument(f"now->{key}", values.shape)[:] = values

    def update(self, program: Program) -> None:
        file = self._file
        step, params = tuned_step(self._servo, self._file, program)
        xi = self._read(program, "now->xi", "xi")
        u = self._read(program, "now->u", "u")
        previous = self._read(program, "now->previous", "previous")
        state = State(file.read_state(program, "now"), xi, previous)
        action = Action(u, u, self._read(program, "now->unsaturated", "u"), np.zeros(0))
        following = step.update(state, self._sample(program, params), action)

        z, low = file.summed(program, "now", state.z, following.z)
        xi, xi_low = compensated(
            program, xi, self._read(program, "now->xi_low", "xi"), following.xi
        )
        require_finite(program, z, low, xi, xi_low)
        file.write_state(program, "s", z)
        for key, values in {"low": low, "xi": xi, "xi_low": xi_low, "held": u}.items():
            program.argument(f"s->{key}", values.shape)[:] = values

    def _read(self, program: Program, place: str, like: str) -> Array:
        return vector(program, place, self._sizes[like])

    def _sample(self, program: Program, params: Params) -> Sample:
        r, y, w = (self._read(program, f"now->{key}", key) for key in "ryw")
        return Sample(self._file.time(program, "now"), r, y, w, params)


def _Ki_inverse(servo: Servo, step: Step) -> Array:
    Ki = step.law.Ki
    if is_numeric(Ki) or not Ki.size:
        return servo.Ki_inverse
    inverse = solve_linear(Ki.T @ Ki, Ki.T)
    return np.where(np.isfinite(inverse), inverse, 0.0)


def _limits_of(servo: Servo) -> Limits:
    m = len(servo.law.actuators)
    return servo.limits or Limits(np.full(m, -np.inf), np.full(m, np.inf))


def _reaches(servo: Servo, real: str) -> list[Array | float]:
    """Return how large the guess, ``r``, ``y``, ``w`` and ``u`` may be, as deviations.

    Beyond that, rounding a value's effect would move the control by more than its whole range.
    """
    limits = _limits_of(servo)
    labels = servo.labels
    if not servo.has_matrices:
        return [np.inf] * 5
    maps = servo.maps
    order = len(servo.maps.advance)
    later = maps.unsaturated[:, :order] @ maps.advance[:, order:]
    gains = np.hstack([abs(servo.law.K), abs(maps.unsaturated[:, order:]) + abs(later)])
    rounding = float(np.finfo(np.float32 if real == "float" else float).eps)
    with np.errstate(divide="ignore"):
        reaches = (limits.high - limits.low)[:, None] / (rounding * gains)
    reaches = np.where(gains > 0, reaches, 0.0).max(axis=0)
    edges = np.cumsum([len(labels[key]) for key in ("xhat", "r", "y", "w")])
    return [*np.split(np.where(reaches > 0, reaches, np.inf), edges)]
