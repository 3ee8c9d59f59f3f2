"""The C code of a live Kalman filter: linear, extended or unscented."""

from typing import Any

import numpy as np

from ...display.version import __version__
from ...errors import warn
from ...estimation.live.stepper import KalmanStepper
from ...model.nonlinear_plant import NonlinearModel
from ...model.systems import describe_timebase
from ...numerics.filtering.estimate import diffuse_rows
from ...numerics.filtering.square_root import gram
from ...numerics.precision import DOUBLE, SINGLE
from ...symbolic.libraries import UntraceableError
from ...symbolic.program import Form, Program
from ...symbolic.routes.c_code import Printer
from ...symbolic.statements import remove_dead_code
from ...symbolic.tracing import Tracer
from .. import c_templates
from ..c_text import (
    Constants,
    description,
    index_enums,
    listed,
    listed_params,
    period_macro,
    precision_macros,
    value_lines,
)
from ..settings import Setting, as_settings, declared, initialised
from ..trace_checks import check_stiffness
from . import templates as text
from .checks import (
    check_float,
    trace_check,
    warn_of_a_slow_diffuse_start,
    warn_of_an_imprecise_diffuse_start,
)
from .parts import FilterParts, filter_parts
from .selftest import filter_selftest
from .steps import Steps, operations

#: An AVR has little flash, and there an operation takes some 30 bytes. So it gets the ordinary
#: steps only if they have no more operations than this.
MOST_ON_AVR = 300
#: Beside a diffuse row's own size, smaller entries are nothing, and no float can hold them.
NEGLIGIBLE = 1e-30
STEPS = ("predict", "correct")


def filter_code(live: KalmanStepper, name: str, real: str, tunable: Any) -> tuple[str, str]:
    """Return the header and the source."""
    parts = filter_parts(live)
    model = parts.model
    settings = as_settings(tunable, _tunable_design(parts), getattr(model, "params", {}), name)
    constants = Constants(name, real)
    try:
        tracer = None if parts.linear else Tracer()
        if check := tracer and trace_check(parts, tracer):
            check.require_faithful(settings)
        steps = Steps(parts, settings, constants, tracer)
        with np.errstate(all="ignore"):
            programs = _programs(parts, steps)
            helpers = {"reset": steps.reset(), "is_diffuse": steps.is_diffuse()}
    except UntraceableError as error:
        raise ValueError(f"This filter cannot be exported: {error}.") from None
    if isinstance(model, NonlinearModel) and parts.period:
        check_stiffness(model, parts.estimate.mean, parts.inputs, parts.period)
    if real == "float":
        check_float(parts)
    if real == "float" and check:
        check.check_float(float(model.dt or parts.period or 0))
    warn_of_a_slow_diffuse_start(parts)
    warn_of_an_imprecise_diffuse_start(parts, SINGLE if real == "float" else DOUBLE)
    if parts.max_delay:
        warn(
            "The C code takes no late readings: it keeps no past, and takes each reading as if it "
            f"were made now, whatever max_delay={parts.max_delay:g} says. Hand firmware's readings "
            "to it in the order of their times, or run the filter that much behind."
        )
    fields = _fields(parts, settings, name, real)
    source = _source(parts, settings, constants, programs, helpers, steps.is_small, fields)
    selftest = filter_selftest(parts, tracer, constants, source, fields)
    return _header(parts, settings, fields), source + selftest


def _programs(parts: FilterParts, steps: Steps) -> dict[tuple[str, str], Program]:
    """Record each kind of predict and correct that the filter needs."""
    # In float, and in an AVR's double, a huge finite variance counts as diffuse too.
    starts_finite = not (abs(parts.estimate.U) > SINGLE.unknown).any()
    programs = {}
    for which in STEPS:
        programs[which, "ordinary"] = steps.ordinary(which)
        programs[which, "general"] = steps.general(which)
        if starts_finite and steps.has_diffuse_method(which):
            programs[which, "finite"] = steps.finite(which)
    return programs


def _tunable_design(parts: FilterParts) -> dict[str, Any]:
    """Noise that is correlated between the process and the sensors cannot be tuned in parts."""
    noise = {} if parts.has_noise_states else {"QN": parts.QN, "RN": parts.RN}
    return noise | {"gate": parts.step.gate}


def _fields(parts: FilterParts, settings: list[Setting], name: str, real: str) -> dict[str, Any]:
    """Return what the header and the source share."""
    model = parts.model
    has_gate = parts.step.gate is not None or any(setting.key == "gate" for setting in settings)
    return {
        "name": name,
        "NAME": name.upper(),
        "real": real,
        "f": "f" * (real == "float"),
        "nx": len(model.states),
        "n": len(parts.estimate.x),
        "ny": len(model.sensors),
        "nu": len(model.inputs),
        "dt_parameter": "" if model.dt else f", {real} dt",
        "dt_argument": "" if model.dt else ", dt",
        "dt_unused": "" if model.dt else ", (void)dt",
        "streak": text.STREAK.substitute(ny=len(model.sensors)) if has_gate else "",
    }


def _header(parts: FilterParts, settings: list[Setting], fields: dict[str, Any]) -> str:
    model = parts.model
    name = fields["name"]
    real = fields["real"]
    signals = {"y": model.sensors.labels, "u": model.inputs.labels, "xhat": model.states}
    letters = {"X": model.states, "Y": signals["y"], "U": signals["u"]}
    indices = index_enums(name, letters, aliases=True)
    dt = model.dt or parts.period
    settings_type, settings_field = declared(settings, name, real)
    declarations = text.DECLARATIONS.substitute(
        fields,
        sample_time=period_macro(name, real, dt) if dt else "",
        indices=indices,
        settings_type=settings_type,
        settings_field=settings_field,
        how_far="one sample" if model.dt else "dt seconds",
    )
    kind = "unscented" if parts.step.plant.has_sigma_points else "extended"
    title = f"{'linear' if parts.linear else kind}, {describe_timebase(model.dt)}"
    return c_templates.HEADER.substitute(
        fields,
        subject="A Kalman filter",
        version=__version__,
        libraries="only libm",
        description=f"{description(title, signals)}\n *\n{_design(parts)}",
        usage=text.USAGE.substitute(fields)
        + (text.NO_LATE_READINGS if parts.max_delay else "")
        + ("" if parts.linear else text.NO_EARLY_READINGS),
        declarations=declarations,
    )


def _design(parts: FilterParts) -> str:
    """Return the design's values, as lines of a comment."""
    model = parts.model
    n = len(parts.model.states)
    step = parts.step
    angles = [model.states[k] for k in step.state_angles]
    angles += [model.sensors.labels[k] for k in step.sensor_angles]
    values = {
        "plant": model.name,
        "process noises": ", ".join(parts.noises) or "none",
        "QN": listed(parts.QN),
        "RN": listed(parts.RN),
        "gate": "none"
        if step.gate is None
        else listed(step.gate)
        if np.ndim(step.gate)
        else repr(float(step.gate)),
        "angles": ", ".join(angles) or "none",
        "initial estimate": listed(parts.estimate.mean[:n]),
        "its covariance": listed(parts.estimate.covariance[:n, :n]),
    }
    if step.bounds is not None:
        values["bounds"] = f"{listed(step.bounds.low[:n])} to {listed(step.bounds.high[:n])}"
    return value_lines(values | listed_params(getattr(model, "params", {})))


def _source(
    parts: FilterParts,
    settings: list[Setting],
    constants: Constants,
    programs: dict[tuple[str, str], Program],
    helpers: dict[str, Program],
    is_small: bool,
    fields: dict[str, Any],
) -> str:
    name = fields["name"]
    real = fields["real"]
    model = parts.model
    in_double = Constants(name, "double").number
    start = _start(parts, constants, fields)
    constants.array("keep_RN", np.full(len(model.sensors), np.nan), "for a null pointer")
    constants.array("no_input", np.zeros(len(model.inputs)), "for a null pointer")
    printer = Printer(name, real, constants.number, constants.table, product_first=True)
    steps = _printed_steps(programs, printer, fields)
    unrolled = sum(operations(programs[which, "ordinary"]) for which in STEPS)
    source = text.SOURCE.substitute(
        fields | steps | start | {key: printer.body(each) for key, each in helpers.items()},
        set_settings=initialised(settings, constants),
        covariance=printer.body(_covariance(fields["n"], fields["nx"])),
        constants="$constants",
        mentions=constants.mentions(),
        helpers=printer.helpers(),
        fast_math=c_templates.FAST_MATH,
        levels=precision_macros(name, real),
        or_avr=" || defined(__AVR__)" if is_small or unrolled > MOST_ON_AVR else "",
        check_input=text.CHECK_INPUT.substitute(fields) if parts.reads_input else "",
        # Noise that is correlated with the process's cannot be replaced, in Python either.
        is_bad_variance="variances[i] " + ("== variances[i]" if parts.has_noise_states else "< 0"),
        time=in_double(parts.time),
        elapsed=in_double(float(model.dt)) if model.dt else "(double)dt",
        check_dt="" if model.dt else text.CHECK_DT.substitute(fields),
    )
    return source.replace("$constants", constants.used_in(source))


def _start(parts: FilterParts, constants: Constants, fields: dict[str, Any]) -> dict[str, str]:
    """Define the first estimate, and return the template's fields that start from it."""
    name = fields["name"]
    U = parts.estimate.U
    is_diffuse = diffuse_rows(U)
    unit = np.where(abs(U) > NEGLIGIBLE * DOUBLE.diffuse, U / DOUBLE.diffuse, 0.0)
    constants.array("x0", parts.estimate.mean, "the initial estimate")
    constants.array("U0", np.where(is_diffuse[:, None], unit, U), "its covariance is U0'U0")
    start = {"start_root": f"{name}_U0[i][j]", "start_streaks": "", "clear_streaks": ""}
    if is_diffuse.any():
        constants.integers("is_unknown", is_diffuse, "the rows of U0 that stand for unknowns")
        start["start_root"] += f" * ({name}_is_unknown[i] ? {name.upper()}_DIFFUSE : 1)"
    if fields["streak"]:
        streaks = constants.integers("streak0", parts.estimate.streaks)
        each = f"    for (i = 0; i < {fields['NAME']}_NY; i++) s->streak[i] ="
        start |= {"start_streaks": f"{each} {streaks}[i];\n", "clear_streaks": f"{each} 0;\n"}
    return start


def _printed_steps(
    programs: dict[tuple[str, str], Program], printer: Printer, fields: dict[str, Any]
) -> dict[str, str]:
    """Return the template's fields that define the steps, and that name the careful ones."""
    name = fields["name"]
    printed = {"ordinary": "", "careful": "", "allow_diffuse": ""}
    for (which, kind), program in programs.items():
        parameters, unused = (part.substitute(fields) for part in text.SIGNATURES[which])
        work = "" if kind == "ordinary" else f"{fields['NAME']}_WORK"
        body = printer.body(program, ("s->streak", "s->rejected"), work)
        step = fields | {"which": which, "kind": kind, "parameters": parameters, "unused": unused}
        group = "ordinary" if kind == "ordinary" else "careful"
        printed[group] += text.STEP.substitute(step, body=body)
        if kind == "general":
            printed[f"{which}_careful"] = f"{name}_{which}_general"
        if kind == "finite":
            printed[f"{which}_careful"] = f"{name}_{which}_careful"
            printed["careful"] += text.FOR_A_FINITE_START.substitute(step)
            printed["allow_diffuse"] += f"    {name}_{which}_careful = {name}_{which}_general;\n"
    return printed


def _covariance(n: int, shown: int) -> Program:
    program = Program(Form.NATIVE)
    program.argument("P", (shown, shown))[:] = gram(program.argument("s->root", (n, n))[:, :shown])
    remove_dead_code(program.body)
    return program
