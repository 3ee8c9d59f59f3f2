"""What the C code of an observer and of a controller share: the state, and the printing."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from string import Template
from typing import Any

import numpy as np

from ..display.version import __version__
from ..model.nonlinear_plant import NonlinearModel, Params
from ..model.operating_point import OperatingPoint
from ..model.systems import describe_timebase
from ..numerics.dense import Array
from ..observer.dynamics import ObserverDynamics
from ..observer.linear import Observer
from ..observer.linear_dynamics import LinearDynamics
from ..observer.parts import parts_of
from ..symbolic.program import Form, Program
from ..symbolic.routes.c_code import Printer
from ..symbolic.statements import remove_dead_code
from ..symbolic.tracing import Tracer
from . import c_templates as text
from .c_text import Constants, description, precision_macros, precision_symbols
from .float_checks import check_single_precision
from .settings import Setting, declared, initialised, params_of
from .trace_checks import TraceCheck, check_stiffness

#: What a recorded function returns for a setting that is not valid, and for a result that is not.
REFUSED = 1
FAILED = 2
#: No larger value is taken in, so that products of two can be held. On an AVR a double is a float.
LARGEST = {"float": 1e18, "double": 1e29}


class SourceFile:
    """The constants, the recorded functions and the templates' fields of one export."""

    def __init__(
        self,
        observer: Any,
        dynamics: ObserverDynamics,
        point: OperatingPoint,
        settings: list[Setting],
        name: str,
        real: str,
    ) -> None:
        self.observer = observer
        self.dynamics = dynamics
        self.point = point
        self.settings = settings
        self.real = real
        self.constants = Constants(name, real)
        self.model = dynamics.model
        self.tracer: Tracer | None = None
        self._printer = Printer(
            name, real, self.constants.number, self.constants.table, own_fabs=True
        )
        self._is_linear = isinstance(dynamics, LinearDynamics)
        n = len(self.model.states)
        p = len(self.model.sensors)
        #: The size of ``z``, and how many of its entries are summed with compensation.
        self._order = observer.nstates
        self._summed = observer.nstates if self._is_linear else n
        self.fields: dict[str, Any] = {"name": name, "NAME": name.upper(), "real": real}
        self.fields |= {"nx": n, "ny": p, "room": max(self._order, 1), "lows": max(self._summed, 1)}
        self.fields |= {"refused": REFUSED, "failed": FAILED}
        memory = text.LINEAR_MEMORY if self._is_linear else text.NONLINEAR_MEMORY
        self.fields["memory"] = self.filled(memory)
        self.fields["tick"] = ""
        if not self._is_linear:
            self.fields["tick"] = f" + {Constants(name, 'double').number(float(self.model.dt))}"

    def filled(self, *templates: Template) -> str:
        """Return the text of some templates."""
        return "".join(template.substitute(self.fields) for template in templates)

    def check(self, call: Callable[..., Any] | None, centres: list[Array]) -> None:
        """Make the checks. ``call(t, params, *vectors)`` runs any step with users' functions."""
        if self.real == "float" and isinstance(self.observer, Observer):
            check_single_precision(self.observer)
        if call is None:
            return
        self.tracer = Tracer()
        sigmas = [np.ones(len(centre)) for centre in centres]
        with np.errstate(all="ignore"):
            check = TraceCheck(self.tracer, call, self.observer.params, 0.0, centres, sigmas)
            check.require_faithful(self.settings)
        if self.real == "float":
            check.check_float(float(self.model.dt))
        if isinstance(self.model, NonlinearModel) and self.model.is_sampled:
            check_stiffness(self.model.unsampled, self.point.x, self.point.u, self.model.dt)

    def printed(self, record: Callable[[Program], None]) -> str:
        """Return the body of a C function, from a function that records it."""
        program = Program(Form.NATIVE, self.tracer)
        with np.errstate(all="ignore"):
            record(program)
        remove_dead_code(program.body)
        return self._printer.body(program, integers=("(&s->started)", "(&now->started)"))

    def tuned(self, program: Program) -> tuple[ObserverDynamics, Params, dict[Any, Any]]:
        """Return the observer in the C type, its parameters, and the values of all the settings."""
        values = {setting.key: setting.read(program) for setting in self.settings}
        dynamics = self.dynamics
        if isinstance(self.model, NonlinearModel):
            levels = precision_symbols(program, self.fields["name"])
            dynamics = dynamics.changed(replace(self.model, precision=levels), dynamics.angles)
        return dynamics, self.observer.params | params_of(values), values

    def start(self, guess: Array) -> Array:
        """Return the observer's state for a guess. A covariance starts as at the point of rest."""
        if self._is_linear:
            return self.dynamics.start(0.0, guess, None, self.point.u, {})
        return np.concatenate([guess, self._default_start[len(guess) :]])

    def time(self, program: Program, owner: str) -> Any:
        """Return the time that a nonlinear model is given."""
        return 0.0 if self._is_linear else program.leaf("named", f"({self.real}){owner}->time")

    def read_state(self, program: Program, owner: str) -> Array:
        """Return the observer's state, from the struct that the pointer ``owner`` points to."""
        return np.concatenate([part.unrolled() for part in self._parts(program, owner)])

    def write_state(self, program: Program, owner: str, state: Array) -> None:
        """Undo `read_state`."""
        start = 0
        for part in self._parts(program, owner):
            part[:] = state[start : start + len(part)]
            start += len(part)

    def summed(self, program: Program, owner: str, state: Array, following: Array) -> Any:
        """Do as `compensated` for the observer's state."""
        n = self._summed
        low = program.argument(f"{owner}->low", (n,)).unrolled()
        total, low = compensated(program, state[:n], low, following[:n])
        return np.concatenate([total, following[n:]]), low

    def files(
        self, subject: str, usage: Template, declarations: str, body: str, signals: Any
    ) -> tuple[str, str]:
        """Return the header and the source."""
        kind = parts_of(self.observer).title if self._is_linear else "nonlinear observer"
        header = text.HEADER.substitute(
            self.fields,
            subject=subject,
            version=__version__,
            libraries="only libm" if self._printer.uses_libm else "no libraries",
            description=description(f"{kind}, {describe_timebase(self.model.dt)}", signals),
            usage=self.filled(usage)
            + (text.FIRST_COVARIANCE if self.dynamics.kind == "extended" else ""),
            declarations=declarations,
        )
        preamble = text.PREAMBLE.substitute(
            self.fields,
            fast_math=text.FAST_MATH,
            levels="" if self._is_linear else precision_macros(self.fields["name"], self.real),
            constants=self.constants.used_in(body),
            helpers=self._printer.helpers(),
        )
        return header, preamble + body

    def add_settings(self) -> None:
        """Fill the fields for the settings. Do it last, so that every table is mentioned."""
        name = self.fields["name"]
        self.fields["settings_type"], self.fields["settings_field"] = declared(
            self.settings, name, self.real
        )
        self.fields["set_settings"] = initialised(self.settings, self.constants)
        self.fields["mentions"] = self.constants.mentions()

    def add_range(self, label: str, rest: Array, largest: Array | float = np.inf) -> None:
        """Define a signal's values at rest, and how far from those a value may be."""
        self.constants.array(f"{label}_0", rest)
        reach = np.minimum(largest, LARGEST[self.real]) * np.ones(len(rest))
        self.constants.array(f"{label}_REACH", reach)

    @cached_property
    def _default_start(self) -> Array:
        return self.dynamics.start(0.0, self.point.x, None, self.point.u, self.observer.params)

    def _parts(self, program: Program, owner: str) -> list[Any]:
        sizes: Mapping[str, int] = {f"{owner}->z": self._order}
        if self._is_linear:
            extra = {f"{owner}->forecast": len(self.point.y), f"(&{owner}->started)": 1}
            sizes = {**sizes, **extra}
        return [program.argument(place, (size,)) for place, size in sizes.items()]


def compensated(program: Program, old: Array, low: Array, new: Array) -> tuple[Array, Array]:
    """Return ``new`` by Kahan's summation, and what rounding leaves out of it.

    Without that, a state that changes by less than its last digit in each sample would freeze.
    """
    change = program.without_term(new, old) + low
    total = old + change
    return total, change - (total - old)


def require_finite(program: Program, *arrays: Array) -> None:
    """Record that the function fails unless every entry is finite."""
    total = np.concatenate(arrays).sum()
    program.exit_if(total - total != 0, FAILED)


def vector(program: Program, place: str, size: int) -> Array:
    """Return the entries of a C array."""
    return program.argument(place, (size,)).unrolled()
