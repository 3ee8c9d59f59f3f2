"""What the C code of an observer and of a controller share: the state, and the printing."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from string import Template
from typing import Any

import numpy as np

from ...controller.servo import Servo
from ...controller.step import Step
from ...display.version import __version__
from ...model.nonlinear_plant import NonlinearModel, Params
from ...model.systems import describe_timebase
from ...numerics.dense import Array
from ...numerics.staging import named, span
from ...observer.dynamics import is_measured
from ...observer.linear import Observer
from ...observer.linear_dynamics import LinearDynamics
from ...observer.parts import parts_of, state_names
from ...observer.scheduled import INPUT, MEMORY, ScheduledDynamics
from ...symbolic.program import Form, Program
from ...symbolic.routes.c_code import Printer
from ...symbolic.statements import remove_dead_code
from ...symbolic.symbols import Symbols, objects
from ...symbolic.tracing import Tracer
from .. import c_templates as text
from ..c_text import (
    Constants,
    description,
    index_enums,
    name_endings,
    period_macro,
    precision_macros,
    precision_symbols,
)
from ..float_checks import check_rate_limits, check_single_precision
from ..settings import Setting, declared, initialised, params_of
from ..trace_checks import TraceCheck, check_stiffness
from .design import design_lines, exported_step, valid_ranges, with_constants, with_settings
from .table_rows import with_table_rows

#: What a recorded function returns for a value that is not valid, and for a result that is not.
REFUSED = 1
FAILED = 2
#: No larger value is taken in, so that products of two can be held. On an AVR a double is a float.
LARGEST = {"float": 1e18, "double": 1e29}
#: A sum is written as one statement up to this many characters, over several lines.
LONGEST_SUM = 400
#: More of Kahan's sums than this are a loop, which is slower and takes less flash.
MOST_UNROLLED_SUMS = 3

#: The C expressions of an array, and of what rounding has so far left out of it.
Sum = tuple[str, str]


class SourceFile:
    """The constants, the recorded functions and the templates' fields of one export."""

    def __init__(self, servo: Servo, settings: list[Setting], name: str, real: str) -> None:
        self._ranges = valid_ranges(servo, real)
        self.servo = servo
        self.settings = settings
        self.name = name
        self.real = real
        self.constants = Constants(name, real)
        #: What to say of some constants, by their labels, in place of the step's own words.
        self.meanings: dict[str, str] = {}
        self.tracer: Tracer | None = None
        self._printer = Printer(
            name, real, self.constants.number, self.constants.table, True, LONGEST_SUM
        )
        observer = servo.live_step.observer
        self.is_linear = isinstance(observer, LinearDynamics)
        self.schedule = observer if isinstance(observer, ScheduledDynamics) else None
        self.has_functions = servo.law.function is not None or not (self.is_linear or self.schedule)
        self.has_clock = not (self.is_linear or self.schedule)
        self.keeps_prediction = isinstance(observer, LinearDynamics) and observer.keeps_prediction
        self.labels: dict[str, Sequence[str]] = {**servo.labels, "x": state_names(servo.observer)}
        self.labels["error"] = [self.labels["y"][index] for index in servo.law.integrated]
        self._tunes_K = any(setting.key == "K" for setting in settings)
        integrators = self.labels["u" if self._tunes_K and servo.law.integrated else "error"]
        self.labels["xi"] = [*integrators, *servo.labels["xi"][len(servo.law.integrated) :]]
        n = len(servo.point.x)
        #: The size of ``z``, and how many of its entries are summed with compensation.
        self.order = servo.observer.nstates
        self.summed = self.order if self.is_linear else n
        self.fields: dict[str, Any] = {"name": name, "NAME": name.upper(), "real": real}
        self.fields |= {f"n{key}": len(self.labels[key]) for key in "xryuw"}
        count = len(self.labels["xi"])
        self.fields |= {"room": max(count + self.order, 1), "sums": max(count + self.summed, 1)}
        self.fields["period"] = period_macro(name, real, servo.model.dt)
        self.fields["tick"] = Constants(name, "double").number(float(servo.model.dt))
        self.fields["settings_type"], self.fields["settings_field"] = declared(settings, name, real)
        self.fields["set_settings"] = initialised(settings, self.constants)
        self.constants.array("x_op", servo.point.x, "the state at the operating point")
        self.fields["largest"] = self.constants.number(LARGEST[real])
        self.constants.array(*self._range("u"))
        self.constants.array("no_y", np.full(len(servo.point.y), np.nan), "no measurements")
        self.constants.array("no_r", np.zeros(len(self.labels["r"])), "no references")

    def filled(self, *templates: Template) -> str:
        """Return the text of some templates."""
        return "".join(template.substitute(self.fields) for template in templates)

    def check(self, call: Callable[..., Any] | None, centres: list[Array]) -> None:
        """Make the checks. ``call(t, params, *vectors)`` runs any step with users' functions."""
        servo = self.servo
        if self.real == "float" and isinstance(servo.observer, Observer):
            check_single_precision(servo.observer)
        if self.real == "float" and servo.limits is not None:
            check_rate_limits(servo.limits, servo.step.u0, self.labels["u"])
        if call is None:
            return
        self.tracer = Tracer()
        sigmas = [np.ones(len(centre)) for centre in centres]
        with np.errstate(all="ignore"):
            check = TraceCheck(self.tracer, call, servo.params, 0.0, centres, sigmas)
            check.require_faithful(self.settings)
        model = servo.live_step.observer.model
        if self.real == "float":
            check.check_float(float(model.dt))
        if isinstance(model, NonlinearModel) and model.is_sampled:
            check_stiffness(model.unsampled, servo.point.x, servo.point.u, model.dt)

    @cached_property
    def step(self) -> Step:
        """The step that is exported, on numbers. Its functions must have passed the `check`."""
        return exported_step(self.servo, self._tunes_K, self.real)

    def printed(self, record: Callable[[Program], None], integers: tuple[str, ...] = ()) -> str:
        """Return the body of a C function, from a function that records it."""
        program = Program(Form.NATIVE, self.tracer)
        program.labels = name_endings(self.labels)
        with np.errstate(all="ignore"):
            record(program)
        remove_dead_code(program.body)
        return self._printer.body(program, integers)

    def named_step(self, program: Program) -> Step:
        """Return the `step` in the C type, with named constants in place of its numbers."""

        def declare(label: str, values: Any, meaning: str) -> Array:
            return self.constants.symbols(program, label, values, self.meanings.get(label, meaning))

        step = self.step
        observer = step.observer
        if self.schedule is not None:
            return with_table_rows(with_constants(step, declare), program, self.constants)
        if isinstance(observer.model, NonlinearModel):
            model = replace(observer.model, precision=precision_symbols(program, self.name))
            step = replace(step, observer=observer.changed(model, observer.angles))
        return with_constants(step, declare)

    def tuned_step(self, program: Program) -> tuple[Step, Params]:
        """Return the `named_step` and the parameters, with firmware's settings."""
        values = {}
        for setting in self.settings:
            program.comment(f"The setting {setting.field}, which must not be NaN")
            values[setting.key] = named(f"tuned_{setting.field}", setting.read(program))
        params = self.servo.params | params_of(values)
        step = self.named_step(program)
        step, is_valid = with_settings(step, self.step, values, params, LARGEST[self.real])
        program.comment("Refuse a huge gain, crossed limits, or rate limits that do not include 0")
        program.exit_if(np.logical_not(is_valid), REFUSED)
        return step, params

    def variable_among(self, inputs: Sequence[int]) -> Array | None:
        """Mark a schedule's variable among some known inputs, if it is one."""
        if self.schedule is None or self.schedule.source != INPUT:
            return None
        return np.equal(inputs, self.schedule.index)

    def taken(
        self, program: Program, place: str, kind: str, rest: Array, variable: Array | None = None
    ) -> Array:
        """Return an argument of a C function, which is refused if it is too far from ``rest``.

        A measurement or a ``variable`` that is not finite is missing. Any other such is refused.
        """
        values = named(kind, vector(program, place, len(rest)), kind)
        distance = abs(values - rest)
        if kind == "y":
            named("distance", distance, kind)
        is_valid = distance <= self.constants.symbols(program, *self._range(kind))
        if kind == "y":
            is_valid = np.logical_not(is_measured(values)) | is_valid
        if variable is not None:
            is_valid = (variable & np.logical_not(np.isfinite(values))) | is_valid
        if len(values):
            program.exit_if(np.logical_not(is_valid.all()), REFUSED)
        return values

    def start(self, step: Step, guess: Array) -> Array:
        """Return the observer's state for a guess. A covariance starts as at the point of rest."""
        if self.is_linear or self.schedule:
            return step.observer.start(0.0, guess, None, step.point.u, {})
        return np.concatenate([guess, self._default_start[len(guess) :]])

    def time(self, program: Program, owner: str) -> Any:
        """Return the time that a nonlinear model is given."""
        return program.leaf("named", f"({self.real}){owner}time") if self.has_clock else 0.0

    def read_state(self, program: Program, owner: str) -> Array:
        """Return the observer's state, from the fields of a struct such as ``s->``."""
        z, *others = (part.unrolled() for part in self._parts(program, owner))
        if self.keeps_prediction:
            named("prior_y", others[0], "y")
            named("has_started", others[1][0])
            return np.concatenate([named("z", z), *others])
        named("prior", z[: self.summed], "x")
        for label, value in zip(MEMORY if self.schedule else (), z[self.summed :]):
            named(f"kept_{label}", value)
        return named("covariance", z)

    def write_state(self, program: Program, owner: str, state: Array, first: int = 0) -> None:
        """Undo `read_state`, for the entries from the ``first`` on."""
        places = [(part, k) for part in self._parts(program, owner) for k in range(len(part))]
        for (part, k), value in zip(places[first:], state[first:]):
            part[k] = value

    def change(self, program: Program, state: Array, following: Array) -> Array:
        """Return the change of those entries of the observer's state that are summed."""
        change = program.without_term(following[: self.summed], state[: self.summed])
        return named("change", change, "" if self.keeps_prediction else "x")

    def files(
        self, subject: str, usage: Template, declarations: Template, functions: str, selftest: str
    ) -> tuple[str, str]:
        """Return the header and the source."""
        servo = self.servo
        kind = parts_of(servo.observer).title if self.is_linear else "nonlinear observer"
        kind = "gain schedule" if self.schedule else kind
        title = f"{kind}, {describe_timebase(servo.model.dt)}"
        signals = {key: self.labels[key] for key in "rywux"}
        if not servo.law.actuators:  # an observer alone calls all its inputs u
            signals = {"y": signals["y"], "u": signals["w"], "x": signals["x"]}
        indices = index_enums(self.name, {key.upper(): each for key, each in signals.items()})
        spellings = {"w": "inputs", "x": "xhat"}
        signals = {spellings.get(key, key): each for key, each in signals.items()}
        is_extended = self.step.observer.kind == "extended"
        header = text.HEADER.substitute(
            self.fields,
            subject=subject,
            version=__version__,
            libraries="only libm" if self._printer.uses_libm else "no libraries",
            description=description(title, signals) + design_lines(servo),
            usage=self.filled(usage) + (text.FIRST_COVARIANCE if is_extended else ""),
            declarations=declarations.substitute(self.fields, indices=indices),
        )
        source = text.SOURCE.substitute(
            self.fields,
            fast_math=text.FAST_MATH,
            levels="\n" + precision_macros(self.name, self.real) if self.has_clock else "",
            constants=self.constants.grouped(functions),
            helpers=self._printer.helpers(),
            functions=functions,
            selftest=selftest,
        )
        return header, source

    def _range(self, kind: str) -> tuple[str, Array, str]:
        """Return the label, the values and the meaning of a signal's valid range."""
        values = np.minimum(self._ranges[kind], LARGEST[self.real]) * np.ones(
            len(self.labels[kind])
        )
        return f"{kind}_range", values, f"the largest deviation of {kind} that is taken"

    @cached_property
    def _default_start(self) -> Array:
        point = self.servo.point
        return self.servo.live_step.observer.start(0.0, point.x, None, point.u, self.servo.params)

    def _parts(self, program: Program, owner: str) -> list[Any]:
        # A controller keeps its integrators in the same array, so that one loop sums them all.
        first = self.step.law.order
        parts = [program.argument(f"{owner}z", (first + self.order,))[first:]]
        if self.keeps_prediction:
            parts.append(program.argument(f"{owner}forecast", (len(self.labels["y"]),)))
            parts.append(program.argument(f"&{owner}started", (1,)))
        return parts


def add_compensated(
    program: Program, change: Array, before: Sum, following: Sum, latest: Sum | None = None
) -> None:
    """Record ``following = before + change`` by Kahan's sum, and keep ``before`` in ``latest``.

    Without that, a state that changes by less than its last digit in each sample would freeze.
    """
    size = len(change)
    old, old_compensation, new, new_compensation, *kept = (
        program.argument(place, (size,)) for place in (*before, *following, *(latest or ()))
    )
    if size > MOST_UNROLLED_SUMS:
        change = program.looped(change)
        program.titles[change.view.buffer.name] = "changes"
    for k in span(change, 0, size):
        ending = f"_{k}" if isinstance(k, int) else ""
        value = named(f"value{ending}", old[k])
        compensation = named(f"compensation{ending}", old_compensation[k])
        addend = named(f"addend{ending}", change[k] + compensation)
        total = named(f"total{ending}", value + addend)
        for array, entry in zip(kept, (value, compensation)):
            array[k] = entry
        new[k] = total
        new_compensation[k] = addend - (total - value)


def require_finite(program: Program, *arrays: Array) -> None:
    """Record that the function fails unless every entry is finite."""
    program.comment("Fail, with nothing changed, unless every result is finite")
    total = named("checksum", np.concatenate(arrays).sum())
    program.exit_if(total - total != 0, FAILED)


def vector(program: Program, place: str, size: int) -> Array:
    """Return the entries of a C array."""
    return program.argument(place, (size,)).unrolled()


def store(program: Program, places: Mapping[str, Array]) -> None:
    """Record the writing of some C arrays."""
    for place, values in places.items():
        program.argument(place, values.shape)[:] = objects(values).view(Symbols)
