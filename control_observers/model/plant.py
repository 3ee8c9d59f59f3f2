"""The checked, private copy of a user's linear plant that every design works on."""

from dataclasses import dataclass, replace
from typing import Any

import control as ct
import numpy as np
from scipy import linalg

from ..arguments.values import as_array, as_number
from ..numerics.dense import Array
from .encoding import restored_fields, stored_fields
from .signals import Signals, as_unknown, select_sensors
from .systems import Timebase, describe_timebase, state_space, timebase, timebases_agree

#: Design takes time in proportion to the cube of this, and memory to its square.
MAX_STATES = 2000

#: The stored keys of a `LinearModel`, and the field that each holds.
PLANT_KEYS = {
    "A": "A",
    "B": "B",
    "C": "C",
    "D": "D",
    "dt": "dt",
    "name": "name",
    "states": "states",
    "inputs": "inputs",
    "sensors": "sensors",
    "unmeasured": "unmeasured",
    "unmeasured_rows": "unmeasured_rows",
}


@dataclass(frozen=True)
class LinearModel:
    """The model ``dx/dt = A x + B u``, ``y = C x + D u``, with its names.

    In discrete time the left side is ``x[k+1]``. The outputs are only those that are measured.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    dt: Timebase
    name: str
    states: tuple[str, ...]
    inputs: Signals
    sensors: Signals
    #: The labels of the outputs that are not measured, and their rows of ``[C D]``.
    unmeasured: tuple[str, ...] = ()
    unmeasured_rows: Array | None = None

    @property
    def discrete(self) -> bool:
        """Whether time is counted in samples."""
        return bool(self.dt)

    @property
    def nstates(self) -> int:
        """The number of states."""
        return len(self.A)

    @property
    def disturbances(self) -> int:
        """How many of the last states generate a disturbance, as `add_disturbance_model` adds."""
        count = 0
        for first in reversed(range(1, self.nstates)):
            if not self.states[first].startswith("d_") or self.B[first].any():
                break
            if not self.A[first:, :first].any():
                count = self.nstates - first
        return count

    def undisturbed(self) -> "LinearModel":
        """Return the plant without the states that generate a disturbance."""
        n = self.nstates - self.disturbances
        rows = self.unmeasured_rows
        if rows is not None:
            rows = np.delete(rows, slice(n, self.nstates), axis=1)
        return replace(
            self,
            A=self.A[:n, :n],
            B=self.B[:n],
            C=self.C[:, :n],
            states=self.states[:n],
            unmeasured_rows=rows,
        )

    def rows_of(self, signals: list[int]) -> Array:
        """Return the rows of ``[C D]`` for some of all the outputs; past those, for the states."""
        n = self.nstates
        total = self.sensors.total
        width = n + len(self.inputs)
        rows = np.vstack([np.zeros((total, width)), np.eye(n, width)])
        rows[list(self.sensors.positions)] = np.hstack([self.C, self.D])
        if self.unmeasured_rows is not None:
            rows[self.sensors.left_of([""] * total)] = self.unmeasured_rows
        return rows[signals]

    def split_inputs(self, unknown: list[int]) -> tuple["LinearModel", Array, Array]:
        """Return the plant without some inputs, and their columns of ``B`` and ``D``."""
        known = [i for i in range(len(self.inputs)) if i not in unknown]
        plant = replace(
            self, B=self.B[:, known], D=self.D[:, known], inputs=self.inputs.pick(known)
        )
        if self.unmeasured_rows is not None:
            rows = np.delete(self.unmeasured_rows, [self.nstates + i for i in unknown], axis=1)
            plant = replace(plant, unmeasured_rows=rows)
        return plant, self.B[:, unknown], self.D[:, unknown]

    def sampled(self, dt: Any) -> "LinearModel":
        """Apply a ``dt=`` argument: a zero-order hold, unless it is None or the plant's own."""
        period = as_period(dt, self.dt)
        if period is None:
            return self
        # expm([[A, B], [0, 0]] dt) = [[Ad, Bd], [0, I]].
        # The same arithmetic as sys.sample, so that the two plants are equal to the last bit.
        n, m = self.B.shape
        with np.errstate(over="ignore", invalid="ignore"):
            step = linalg.expm(period * np.block([[self.A, self.B], [np.zeros((m, n + m))]]))
        if not np.isfinite(step).all():
            raise ValueError(f"dt={period:g} is too long: an unstable mode overflows in one step.")
        # Round-off must not let the plant or its inputs reach the states of a disturbance.
        first = n - self.disturbances
        step[first:n, :first] = 0
        step[first:n, n:] = 0
        return replace(self, A=step[:n, :n], B=step[:n, n:], dt=period, name=f"{self.name}$sampled")

    def to_record(self) -> dict[str, Any]:
        """Return the stored form."""
        return stored_fields(self, PLANT_KEYS)

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "LinearModel":
        """Undo `to_record`."""
        return cls(**restored_fields(record, PLANT_KEYS))

    def system(self) -> ct.StateSpace:
        """Return the plant as a python-control system."""
        return state_space(
            (self.A, self.B, self.C, self.D),
            self.dt,
            name=self.name,
            inputs=self.inputs.labels,
            outputs=self.sensors.labels,
            states=self.states,
        )


def as_period(dt: Any, plant_dt: Timebase) -> float | None:
    """Check ``dt=`` against a plant's own timebase. None if there is no sampling to do."""
    if dt is None or (dt is True and plant_dt is True):
        return None
    period = as_number(dt, "dt")
    if not plant_dt:
        return period
    if plant_dt is not True and timebases_agree(period, plant_dt):
        return None
    raise ValueError(
        f"dt={period:g} was given, but sys is already {describe_timebase(plant_dt)}. "
        "Leave dt out, or pass the continuous plant."
    )


def as_plant(sys: Any, sensors: Any = None, unknown_inputs: Any = None) -> LinearModel:
    """Check a user's plant, and keep its measured outputs and known inputs."""
    _require_state_space(sys)
    require_size(sys.nstates)
    require_distinct_labels(sys)
    A, B, C, D = (as_array(getattr(sys, name), f"sys.{name}") for name in "ABCD")
    measured = select_sensors(sys.output_labels, sensors)
    inputs = Signals.every(sys.input_labels)
    states = tuple(sys.state_labels)
    plant = LinearModel(A, B, C, D, timebase(sys), sys.name, states, inputs, measured)
    if sensors is not None:
        rows = list(measured.positions)
        other_rows = measured.left_of(sys.output_labels)
        plant = replace(
            plant,
            C=C[rows],
            D=D[rows],
            unmeasured=tuple(sys.output_labels[i] for i in other_rows),
            unmeasured_rows=np.hstack([C, D])[other_rows] if other_rows else None,
        )
    if unknown_inputs is not None:
        plant = plant.split_inputs(as_unknown(inputs.labels, unknown_inputs=unknown_inputs))[0]
    return plant


def require_size(nstates: int) -> None:
    """Refuse a plant with nothing to estimate, or too much."""
    if nstates == 0:
        raise ValueError("The plant has no states, so there is nothing to estimate.")
    if nstates > MAX_STATES:
        raise ValueError(
            f"The plant has {nstates} states, and the limit is {MAX_STATES}. Reduce the model "
            "first, for example with control.balanced_reduction."
        )


def require_distinct_labels(sys: Any) -> None:
    """Refuse repeated labels, which python-control accepts and then loses."""
    for noun in ("input", "output", "state"):
        if len(getattr(sys, f"{noun}_labels")) != getattr(sys, f"n{noun}s"):
            raise ValueError(f"sys gives two {noun}s the same label; each needs its own.")


def _require_state_space(sys: Any) -> None:
    if isinstance(sys, ct.StateSpace):
        return
    advice = "Build one with control.ss(A, B, C, D)."
    if isinstance(sys, ct.TransferFunction):
        advice = (
            "The states of a transfer function are arbitrary, so their estimates would mean "
            "nothing. Choose them with control.ss(sys), and design K on that same system."
        )
    elif isinstance(sys, ct.NonlinearIOSystem):
        advice = "Use sys.linearize, or nonlinear_observer or extended_kalman_observer."
    raise TypeError(f"sys must be a control.StateSpace, not {type(sys).__name__}. {advice}")
