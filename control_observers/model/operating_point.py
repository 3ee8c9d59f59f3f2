"""The state, input and output about which a design was made."""

from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from ..arguments.labels import entries, is_default
from ..arguments.values import as_vector
from ..errors import warn
from ..numerics.angles import across_the_cut
from ..numerics.dense import Array
from .nonlinear_plant import NonlinearModel
from .plant import LinearModel
from .signals import Signals

#: A point is an equilibrium if each entry of ``dx/dt`` cancels to this fraction of its terms,
#: give or take the absolute tolerance. The outputs there are compared in the same way.
EQUILIBRIUM_RTOL = 1e-3
EQUILIBRIUM_ATOL = 1e-9
#: Where the plant has no linearisation, the terms of ``dx/dt`` are taken as this times the state.
FALLBACK_RATE = 1e-3


@dataclass(frozen=True)
class OperatingPoint:
    """A model's state, known inputs and sensors there. All are zero if no point was ``given``."""

    x: Array
    u: Array
    y: Array
    given: bool = False
    #: With the inputs that the model does not know, in the plant's order, if those were given.
    all_inputs: Array | None = None
    #: By label, what was given for states and inputs that the model does not have.
    others: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, value: Any, model: LinearModel | NonlinearModel) -> "OperatingPoint":
        """Check ``operating_point=``. A disturbance's states may be left out, and are then zero."""
        if value is None:
            x = np.zeros(len(model.states))
            return cls(x, np.zeros(len(model.inputs)), np.zeros(len(model.sensors)))
        states, inputs, outputs = _as_triple(value)
        x = _as_state(states, model)
        u, all_inputs = _as_signals(inputs, "input", model.inputs)
        others = _other_entries(states, model.states) | _other_entries(inputs, model.inputs.labels)
        if all_inputs is not None:
            for label, level in zip(model.inputs.every_label, all_inputs.tolist()):
                if label not in model.inputs.labels and not is_default(label):
                    others[label] = level
        point = cls(x, u, np.zeros(0), True, all_inputs, others)

        if outputs is not None:
            y = _as_signals(outputs, "output", model.sensors)[0]
        elif isinstance(model, LinearModel):
            y = model.C @ x + model.D @ u
        else:
            y = point.applied_to(model).h(0.0, x, u, model.params)
        return replace(point, y=y)

    def zero_columns(self) -> "OperatingPoint":
        """Return the point for deviations that are matrices, with a column for each case."""
        x, u, y = (np.zeros((len(part), 1)) for part in (self.x, self.u, self.y))
        return OperatingPoint(x, u, y)

    def applied_to(self, model: NonlinearModel) -> NonlinearModel:
        """Return a nonlinear model whose unknown inputs have any values that are given here."""
        inputs = model.inputs
        if len(inputs) == inputs.total or not self.given:
            return model
        if self.all_inputs is not None:
            return replace(model, rest_inputs=self.all_inputs)
        levels = [self.others.get(label, 0.0) for label in inputs.every_label]
        return replace(model, rest_inputs=np.array(levels)) if any(levels) else model


def as_guess(value: Any, name: str, labels: Any, default: Array) -> Array:
    """Check an initial state or estimate, in absolute values."""
    return default.copy() if value is None else as_vector(value, name, labels, "state")


def warn_unless_equilibrium(model: NonlinearModel, point: OperatingPoint) -> None:
    """Warn if a point is no equilibrium of a plant, or if its sensors read otherwise there."""
    if fault := equilibrium_fault(model, point):
        warn(fault)


def is_equilibrium(model: NonlinearModel, point: OperatingPoint) -> bool:
    """Tell whether `warn_unless_equilibrium` would find nothing."""
    try:
        return not equilibrium_fault(model, point)
    except ValueError:
        return False


def equilibrium_fault(model: NonlinearModel, point: OperatingPoint) -> str:
    """Return why a point is no equilibrium with the expected outputs; nothing if it is one."""
    x = point.x
    u = point.u
    drift = model.f(0.0, x, u, model.params)
    if model.dt:
        drift = drift - x
    # What is left of a sum is judged against the sizes of its terms, so that units do not matter.
    try:
        linear = model.linearised(x, u)
    except ValueError:
        rate_terms = FALLBACK_RATE * abs(x)
        output_terms = np.zeros(len(point.y))
    else:
        A = linear.A - np.eye(len(x)) if model.dt else linear.A
        rate_terms = abs(A) @ abs(x) + abs(linear.B) @ abs(u)
        output_terms = abs(linear.C) @ abs(x)

    is_linear = isinstance(model.update, np.ndarray)
    subject = "operating_point"
    if not point.given:
        subject = "Zero, where the loop is linearised,"
        advice = "Give servo_controller an operating_point, or with K pass it here."
    elif is_linear:
        advice = "A linearised plant works in deviations: pass the nonlinear plant with it."
    else:
        advice = "Find one with control.find_operating_point, unless the plant is meant to differ."
    moving = abs(drift) > EQUILIBRIUM_RTOL * rate_terms + EQUILIBRIUM_ATOL
    if moving.any():
        index = int(moving.argmax())
        return (
            f"{subject} is no equilibrium of the plant: there {model.states[index]!r} "
            f"changes by {drift[index]:.3g} per {'sample' if model.dt else 'second'}, so the loop "
            f"will not start at rest. {advice}"
        )

    y = model.h(0.0, x, u, model.params)
    if not is_linear:
        y = across_the_cut(y, point.y)
    differs = abs(y - point.y) > EQUILIBRIUM_RTOL * (output_terms + abs(y)) + EQUILIBRIUM_ATOL
    if point.given and differs.any():
        index = int(differs.argmax())
        return (
            f"At operating_point the plant's {model.sensors.labels[index]!r} is {y[index]:.4g}, "
            f"but the controller expects {point.y[index]:.4g}. Give "
            "operating_point=(states, inputs, outputs)."
        )
    return ""


def _as_triple(value: Any) -> tuple[Any, ...]:
    if hasattr(value, "states"):
        value = (value.states, value.inputs, value.outputs)
    if not isinstance(value, tuple | list) or len(value) not in (2, 3):
        raise TypeError(
            "operating_point must be the result of control.find_operating_point, or a tuple "
            "(states, inputs) or (states, inputs, outputs)."
        )
    if value[0] is None:
        raise ValueError("operating_point has no states: control.find_operating_point failed.")
    return tuple(value) if len(value) == 3 else (*value, None)


def _as_state(value: Any, model: LinearModel | NonlinearModel) -> Array:
    """Return the model's state, from values for all of it or for all but its disturbance states."""
    n = len(model.states)
    plant_states = model.states
    if isinstance(model, LinearModel):
        plant_states = model.states[: n - model.disturbances]
    labelled = entries(value)
    if labelled is None:
        has_all = _size(value) >= n
    elif labelled.keys() >= set(model.states):
        has_all = True
    else:
        has_all = len(labelled) >= n and not labelled.keys() >= set(plant_states)
    labels = model.states if has_all else plant_states
    x = as_vector(value, "operating_point's states", labels, "state of the plant")
    return np.pad(x, (0, n - len(x)))


def _as_signals(value: Any, noun: str, signals: Signals) -> tuple[Array, Array | None]:
    """Return the values of some signals, and those of all the plant's if they are given."""
    name = f"operating_point's {noun}s"
    labelled = entries(value)
    positions = list(signals.positions)
    if labelled is None and not _size(value) == len(signals) < signals.total:
        all_values = as_vector(value, name, signals.total, f"{noun} of the plant")
        # A lone number for one known input says nothing of the others, unless it is zero.
        is_lone = np.ndim(value) == 0 and len(signals) == 1 < signals.total and all_values.any()
        return all_values[positions], None if is_lone else all_values
    if labelled and signals.every_label and labelled.keys() >= set(signals.every_label):
        all_values = as_vector(value, name, signals.every_label, noun)
        return all_values[positions], all_values
    values = as_vector(value, name, signals.labels, noun)
    if len(values) == signals.total:
        return values, values[np.argsort(positions)]
    return values, None


def _other_entries(value: Any, labels: tuple[str, ...]) -> dict[str, float]:
    """Return the entries of a labelled vector that it has beside those for some labels."""
    labelled = entries(value) or {}
    if not labelled.keys() & set(labels):
        return {}
    others = {key: level for key, level in labelled.items() if key not in labels}
    numbers = {key: float(level) for key, level in others.items() if isinstance(level, Real)}
    return {key: level for key, level in numbers.items() if np.isfinite(level)}


def _size(value: Any) -> float:
    """Return how many values are given; a lone number stands for any number of them."""
    return np.size(value) if np.ndim(value) else np.inf
