"""A full-order observer whose matrices and operating point follow a variable.

Its state is ``[prior, variable, has_variable, has_estimate]``. The prior is in absolute values,
since the operating point moves. The variable is kept for samples in which it is NaN. The two flags
are zero at the start. A discrete observer whose whole state is zero starts at the operating point
of its first sample. In continuous time the last three follow their values as a short lag.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..arguments.values import as_sample
from ..model.nonlinear_plant import NonlinearModel, Params
from ..model.operating_point import OperatingPoint
from ..model.signals import Angles
from ..numerics.dense import Array
from ..numerics.staging import clip, named, section
from .dynamics import Declare, ObserverDynamics
from .equations import Equations
from .linear_dynamics import LinearDynamics
from .tables import Tables

#: The labels of the state after the prior.
MEMORY = ("variable", "has_variable", "has_estimate")
#: Tables are stored among the settings, with this before their labels.
TABLE = "table "
#: What the variable may be.
SENSOR, INPUT, STATE = "sensor", "input", "state"


class ScheduledDynamics(ObserverDynamics):
    """The `LinearDynamics` of the `tables` at the variable. ``model`` is the first point's."""

    kind = "scheduled"

    def __init__(
        self,
        model: NonlinearModel,
        source: str,
        index: int,
        lag: float,
        angles: Any,
        **settings: Any,
    ) -> None:
        self.model = model
        self.source = source
        self.index = index
        #: The time in which a continuous schedule's memory follows.
        self.lag = lag
        self.angles = Angles.stored(angles)
        self._settings = settings
        #: Whether the variable is an input that the designs do not have.
        self.is_new = bool(settings["is_new"])
        stacks = {key.removeprefix(TABLE): settings[key] for key in settings if TABLE in key}
        self.tables = Tables.of(stacks)
        self.points = stacks["variable"]
        self._ends = self.points[[0, -1]]
        self._first_x = stacks["x_op"][0]
        self.direct = bool(stacks["Lf"].any()) or source == SENSOR

        # Its matrices are replaced at each sample. These say only which are zero everywhere.
        n = len(model.states)
        linear = model.linearised(np.zeros(n), np.zeros(len(model.inputs)))
        linear = replace(linear, D=abs(stacks["D"]).max(axis=0))
        Lf = abs(stacks["Lf"]).max(axis=0)
        equations = Equations.full_order(linear, 0 * Lf, Lf)
        point = OperatingPoint.of(None, linear)
        self._linear = LinearDynamics(linear, equations, point, self.angles, live=True)

    def settings(self) -> dict[str, Any]:
        """Do as `ObserverDynamics.settings`."""
        own = {"source": self.source, "index": self.index, "lag": self.lag}
        return own | {"angles": self.angles.as_lists()} | self._settings

    def with_constants(self, declare: Declare, point: OperatingPoint) -> "ScheduledDynamics":
        """Return it with what ``declare`` gives for each table."""
        other = self.with_tables(self.tables.with_constants(declare))
        other._ends = declare("variable_ends", self._ends, "the first point and the last")
        other._first_x = point.x
        return other

    def with_tables(self, tables: Tables) -> "ScheduledDynamics":
        """Return it with the same tables in another form."""
        other = copy.copy(self)
        other.tables = tables
        return other

    # The variable

    def variable(self, z: Array, y: Array, u: Array) -> Any:
        """Return its value, within the points."""
        prior, kept, has_variable, has_estimate = self._parts(z)
        section("The scheduling variable, or its last value, within the points", z)
        if self.source == STATE:
            given = (prior + (1 - has_estimate) * self._first_x)[self.index : self.index + 1]
        else:
            given = (y if self.source == SENSOR else u)[self.index : self.index + 1]
        last = kept + (1 - has_variable) * self._ends[0]
        value = named("given_variable", np.where(np.isfinite(given), given, last))
        return named("variable", clip(value, self._ends[:1], self._ends[1:])[0])

    def earlier_variable(self, z: Array, variable: Any) -> Any:
        """Return its value in the sample before; at the start, the present one."""
        _, kept, has_variable, _ = self._parts(z)
        section("The variable of the sample before; at the start, this one's", z)
        return named("earlier_variable", kept + (1 - has_variable) * variable)

    @property
    def needs_input(self) -> bool:
        """Whether the estimate depends on the known inputs of its own sample."""
        rows = self.tables.rows
        return bool(rows["Lf"].any() and (rows["D"].any() or self.source == INPUT))

    def as_inputs(self, value: Any, name: str, labels: Sequence[str]) -> Array:
        """Check a sample of some known inputs, of which the variable alone may be NaN."""
        inputs = as_sample(value, name, labels, "input", gaps=True)
        variable = self.model.inputs.labels[self.index] if self.source == INPUT else None
        for label, is_missing in zip(labels, np.isnan(inputs)):
            if is_missing and label != variable:
                raise ValueError(f"{name} has no value for {label!r}.")
        return inputs

    def completed(self, u: Array, variable: Any) -> Array:
        """Return the known inputs, with the variable's last value in place of NaN."""
        if self.source != INPUT:
            return u
        return np.where((np.arange(len(u)) == self.index) & ~np.isfinite(u), variable, u)

    def frozen(self, values: dict[str, Any]) -> LinearDynamics:
        """Return the observer with some interpolated values."""
        point = OperatingPoint(values["x_op"], values["inputs_op"], values["y_op"])
        return self._linear.with_constants(lambda label, *_: values[label], point)

    def deviation(self, z: Array, point: OperatingPoint) -> Array:
        """Return the state of a `frozen` observer with this operating point."""
        prior, _, _, has_estimate = self._parts(z)
        section("The prior, as a deviation from the operating point", z)
        return named("deviation", prior - has_estimate * point.x, "x")

    # As any observer

    def start(self, t: float, guess: Array, y: Array | None, u: Array, params: Params) -> Array:
        """Return the state. The default guess stands for the first sample's operating point."""
        is_given = named("is_given", 1.0 * (guess != self._first_x).any())
        if not self.model.dt:
            z = np.concatenate([guess, [0.0, 0.0, 1.0]])
            if not is_given and y is not None:
                z[: len(guess)] = self._frozen_at(z, y, u)[0].point.x
            return z
        return np.concatenate([is_given * guess, [0.0, 0.0], np.array([1.0]) * is_given])

    def estimate(self, t: float, z: Array, y: Array, u: Array, params: Params) -> Array:
        """Return the estimate."""
        frozen, u = self._frozen_at(z, y, u)
        return frozen.estimate(t, self.deviation(z, frozen.point), y, u, params)

    def innovation(self, t: float, z: Array, y: Array, u: Array, params: Params) -> Array:
        """Return each measurement less its prediction."""
        frozen, u = self._frozen_at(z, y, u)
        return frozen.innovation(t, self.deviation(z, frozen.point), y, u, params)

    def advance(self, t: float, z: Array, y: Array, u: Array, params: Params) -> Array:
        """Return the derivative of the state, or its next value."""
        variable = self.variable(z, y, u)
        frozen, u = self._frozen_at(z, y, u)
        prior, _, _, has_estimate = self._parts(z)
        change = frozen.change(self.deviation(z, frozen.point), y, u)
        section("At the start, the prior takes in the operating point", z)
        to_absolute = named("to_absolute", (1 - has_estimate) * frozen.point.x, "x")
        memory = np.array([1.0, 0.0, 0.0]) * variable + np.array([0.0, 1.0, 1.0])
        if self.model.dt:
            return np.concatenate([prior + (change + to_absolute), memory])
        return np.concatenate([change, (memory - z[len(prior) :]) / self.lag])

    def outputs(self, t: float, xhat: Array, u: Array, params: Params) -> Array:
        """Return what the sensors would read. A variable that is a sensor is the first model's."""
        z = np.concatenate([xhat, [0.0, 0.0, 1.0]])
        frozen, u = self._frozen_at(z, self.model.h(t, xhat, u, params), u)
        return frozen.outputs(t, xhat, u, params)

    def _frozen_at(self, z: Array, y: Array, u: Array) -> tuple[LinearDynamics, Array]:
        variable = self.variable(z, y, u)
        return self.frozen(self.tables.at(variable)), self.completed(u, variable)

    def _parts(self, z: Array) -> tuple[Array, Any, Any, Any]:
        n = len(self.model.states)
        # Someone who sets the prior by hand need not know of the flag.
        has_estimate = np.where((z[:n] != 0).any(), 1.0, z[n + 2])[()] if self.model.dt else 1.0
        return z[:n], z[n], z[n + 1], named("has_estimate", has_estimate)

    def is_first_sample(self, z: Array) -> Any:
        """Tell whether no sample has been taken."""
        return self._parts(z)[2] == 0
