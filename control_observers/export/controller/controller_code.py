"""The C code of a whole controller."""

from dataclasses import replace
from functools import partial
from string import Template
from typing import Any

import numpy as np

from ...controller.scheduled import ScheduledStep
from ...controller.servo import Servo
from ...controller.step import Sample, State
from ...controller.timing.predictor import Transit
from ...model.nonlinear_plant import Params
from ...numerics.dense import Array
from ...numerics.staging import branch, named, section
from ...symbolic.program import Program
from .. import c_templates
from ..selftest import selftest_code
from ..settings import as_settings
from . import controller_templates as text
from .design import bumpless_inverse, tunable_design
from .source_file import SourceFile, add_compensated, require_finite, store, vector
from .trial_runs import trial_runs

INTEGERS = (
    "s->saturated",
    "&before->started",
    "&s->latest.started",
    "&s->next.started",
    "s->interval",
)


def controller_code(servo: Servo, name: str, real: str, tunable: Any) -> tuple[str, str]:
    """Return the header and the source."""
    settings = as_settings(tunable, tunable_design(servo, with_limits=True), servo.params, name)
    file = SourceFile(servo, settings, name, real)
    steps = _Steps(file)
    rest = servo.live_step.sample_at_rest({})
    centres = [servo.point.x, np.zeros(servo.law.order), rest.r, rest.y, rest.w]
    file.check(steps.call_each if file.has_functions else None, centres)

    step = file.step
    has_rates = bool(step.limits and step.limits.rates)
    tunes_limits = any(setting.key == "low" for setting in settings)
    can_resume = bool(step.law.integrated) or has_rates
    fields = file.fields
    integrators = "the integrators" if step.law.error_gain is None else "the integral terms"
    parts = (integrators, "K's state", "the expected xhat")
    fields["integrators"] = "".join(f"{part}, then " for part, n in zip(parts, step.law.sizes) if n)
    fields["absolute"] = (
        "r is a deviation from the operating point; all else is in absolute values."
    )
    if isinstance(step, ScheduledStep):
        fields["absolute"] = (
            "All is in absolute values, r too, so never give a null pointer for it."
        )
    fields["low"] = "s->settings.low" if tunes_limits else f"{name}_low"
    fields["high"] = "s->settings.high" if tunes_limits else f"{name}_high"
    fields["start"] = file.printed(steps.start, INTEGERS)
    fields["take_sample"] = file.printed(steps.take_sample, INTEGERS)
    has_norms = step.limits is not None and step.limits.norms is not None
    limit_norms = partial(steps.limit_norms, tunes_limits)
    fields["limit_norms"] = file.printed(limit_norms) if has_norms else ""
    predictor = step.law.predictor
    if predictor is not None:
        fields["carry"] = file.printed(steps.carry)
        fields |= {"kept": predictor.kept, "whole": predictor.whole}
    fields["mentions"] = file.constants.mentions()

    # Each piece of text, and whether this design has it.
    has_w = len(rest.w) > 0
    is_outside = step.limits is not None and (step.limits.clip(step.u0) != step.u0).any()
    pieces: dict[str, tuple[Template, Any]] = {
        "inline": (text.INLINE, not file.has_functions),
        "previous": (text.PREVIOUS, has_rates),
        "after_refusal": (text.AFTER_REFUSAL, has_rates and tunes_limits),
        "prediction": (text.PREDICTION, file.keeps_prediction),
        "interval": (c_templates.INTERVAL, file.schedule),
        "oldest": (text.OLDEST, predictor),
        "pending": (text.PENDING, predictor),
        "ring_functions": (text.RING_FUNCTIONS, predictor),
        "read_ring": (text.READ_RING, predictor),
        "write_ring": (text.WRITE_RING, predictor),
        "fill_ring": (Template("    ${name}_fill(s);\n"), predictor),
        "clock": (text.CLOCK, file.has_clock),
        "set_clock": (text.SET_CLOCK, file.has_clock),
        "advance_clock": (text.ADVANCE_CLOCK, file.has_clock),
        "w_field": (Template(", w[$nw]"), has_w),
        "w_parameter": (Template(" const $real *w,"), has_w),
        "w_argument": (Template(" inputs ? inputs : ${name}_w_op,"), has_w),
        "w_latest": (Template(" s->w,"), has_w),
        "w_unused": (Template("    (void)inputs;\n"), not has_w),
        "set_w": (text.SET_W, has_w and file.has_functions),
        "set_r": (text.SET_R, file.has_functions),
        "limit": (text.LIMIT, step.limits is not None or tunes_limits),
        "limit_output": (Template("    ${name}_limit(s, u);\n"), tunes_limits),
        "limit_latest": (Template("    ${name}_limit(s, s->u);\n"), step.limits or tunes_limits),
        "limit_start": (Template("    ${name}_limit(s, s->u);\n"), is_outside),
        "set_previous": (text.SET_PREVIOUS, has_rates),
        "recover": (text.RECOVER if file.has_functions else text.RESTART, True),
        "resume_declaration": (text.RESUME_DECLARATION, can_resume),
        "resume": (text.RESUME, can_resume),
    }
    for key, (template, is_there) in pieces.items():
        fields[key] = file.filled(template) if is_there else ""

    runs = trial_runs(servo, step, real, can_resume)
    begin = file.filled(text.TEST_RESUME if can_resume else text.TEST_INIT)
    functions = file.filled(text.FUNCTIONS)
    selftest = selftest_code(file.constants, functions, runs, begin, file.filled(text.TEST_SAMPLE))
    return file.files("A discrete controller", text.USAGE, text.DECLARATIONS, functions, selftest)


class _Steps:
    """Records each C function on the fields of the struct ``s``."""

    def __init__(self, file: SourceFile) -> None:
        self._file = file
        self._servo = file.servo

    def call_each(self, t: Any, params: Params, guess: Array, xi: Array, *signals: Array) -> None:
        step = self._servo.live_step
        r, y, w = signals
        state = State(self._file.start(step, guess), xi, np.zeros(0))
        sample = step.sample_at_rest(params)._replace(t=t, r=r, y=y, w=w)
        if step.limits is not None:  # from rest, rate limits would let no input get far
            step = replace(step, limits=replace(step.limits, rates=None))
        step.update(state, sample, step.control(state, sample))

    def start(self, program: Program) -> None:
        file = self._file
        step = file.named_step(program)
        guess = named("guess", vector(program, "guess", len(step.point.x)), "x")
        file.write_state(program, "s->next.", file.start(step, guess))
        store(program, {"s->xhat": guess})
        if step.law.sizes[2]:
            store(program, {"s->next.z": step.first_xi(guess)})

    def limit_norms(self, is_tuned: bool, program: Program) -> None:
        step = self._file.named_step(program)
        assert step.limits and step.limits.norms
        norms = step.limits.norms
        if is_tuned:
            radii = named("radius", vector(program, "s->settings.norm", len(norms.radii)))
            norms = replace(norms, radii=radii)
        store(program, {"u": norms.scaled(named("u", vector(program, "u", len(step.u0)), "u"))})

    def carry(self, program: Program) -> None:
        step = self._file.named_step(program)
        assert step.law.predictor is not None
        effect = named("effect", vector(program, "effect", len(step.point.x)), "x")
        u = named("sent", vector(program, "u", len(step.u0)), "u")
        following = named("carried", step.law.predictor.carried(effect, u - step.u0), "x")
        store(program, {"effect": following})

    def take_sample(self, program: Program) -> None:
        file = self._file
        step, params = file.tuned_step(program)
        m = len(step.law.actuators)

        program.comment("The arguments. A measurement that is not finite is missing.")
        r = file.taken(program, "r", "r", np.zeros(step.law.Kf.shape[1]))
        y = file.taken(program, "y", "y", step.point.y)
        w = file.taken(program, "w", "w", step.w0, file.variable_among(step.law.undriven))
        sample = Sample(file.time(program, "before->"), r, y, w, params)
        state = self._read(program)
        if step.law.predictor is not None:
            program.comment("The inputs that are on their way")
            oldest = named("oldest", vector(program, "oldest", m) - step.u0, "u")
            arriving = named("arriving", vector(program, "arriving", m) - step.u0, "u")
            effect = named("effect", vector(program, "effect", len(step.point.x)), "x")
            sample = sample._replace(transit=Transit(oldest, arriving, effect))

        if step.law.integrated:
            step.prepare(state, sample)
            declare = partial(file.constants.symbols, program)
            inverse = bumpless_inverse(self._servo, step.law, declare)
            before = state

            def bumpless() -> Array:
                return step.bumpless(before, sample, vector(program, "s->u", m), inverse).xi

            section(f"After {file.name}_resume, go on from the input in s->u without a bump", y)
            mode = f"s->mode == {file.name.upper()}_RESUMING"
            xi = branch(program.leaf("named", mode, logical=True), bumpless, lambda: before.xi)
            state = state._replace(xi=named(self._xi, xi, "xi"))
        action = step.control(state, sample)
        innovation = named("innovation", step.innovation(state, sample, action.u), "y")

        section(f"The input that acts: the controller's own, unless {file.name}_applied says", y)
        is_repeated = program.leaf("named", "applied != 0", logical=True)
        acting = branch(is_repeated, lambda: vector(program, "applied", m), lambda: action.u)
        acting = named("acting", acting, "u")
        following = step.update(state, sample, action.overridden(acting))
        z_change = file.change(program, state.z, following.z)
        xi_change = named(f"{self._xi}_change", program.without_term(following.xi, state.xi), "xi")
        if not file.has_functions:
            # A linear state can fail only by growing. The next sample then sees it in these.
            is_unseen = np.logical_not(self._servo.law.K.any(axis=0))
            require_finite(program, action.unsaturated, action.xhat[is_unseen])
        else:
            require_finite(program, action.unsaturated, action.xhat, following.z, xi_change)

        program.comment("Keep the results, and what is needed to repeat the sample")
        xhat = step.reported(action.xhat)
        store(program, {"s->u": acting, "s->xhat": xhat, "s->innovation": innovation})
        store(program, {"s->saturated": action.saturated, "s->r": r, "s->y": y, "s->w": w})
        store(
            program, {"s->latest.previous": state.previous, "s->next.previous": following.previous}
        )
        store(program, {"before->z": state.xi})
        file.write_state(program, "s->latest.", state.z, file.summed)
        file.write_state(program, "s->next.", following.z, file.summed)

        program.comment("Add each change by Kahan's sum, so that none is lost in rounding")
        owners = ("before->", "s->next.", "s->latest.")
        sums = [(f"{owner}z", f"{owner}compensation") for owner in owners]
        add_compensated(program, np.concatenate([xi_change, z_change]), *sums)

    @property
    def _xi(self) -> str:
        """What the integrators are called. With tunable gains they hold the term ``Ki xi``."""
        return "xi" if self._file.step.law.error_gain is None else "integral"

    def _read(self, program: Program) -> State:
        """Return the state before the sample."""
        step = self._file.step
        program.comment("The state before this sample")
        z = self._file.read_state(program, "before->")
        xi = named(f"kept_{self._xi}", vector(program, "before->z", step.law.order), "xi")
        count = len(step.u0) if step.limits and step.limits.rates else 0
        return State(z, xi, named("previous", vector(program, "before->previous", count), "u"))
