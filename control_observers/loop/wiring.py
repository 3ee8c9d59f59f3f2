"""Which signals of the true plant are the ones that an observer knows.

Real labels say what a signal is. Default ones such as ``y[0]`` say only where it stands, so where
they are all there is to go by, the two plants' matrices must agree. Even real labels of states
survive a change of coordinates, so they count only if the matrices do not show one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import takewhile
from typing import Any

import control as ct
import numpy as np

from ..arguments.labels import is_default
from ..controller.servo import Servo
from ..display.text import named
from ..errors import warn
from ..model.likeness import is_transformed
from ..model.nonlinear_plant import NonlinearModel, as_model, is_nonlinear
from ..model.operating_point import OperatingPoint
from ..model.plant import LinearModel, as_plant
from ..model.realisation import realised
from ..model.signals import Signals, is_generic
from ..model.systems import Timebase, common_timebase
from ..numerics.dense import Array, norm
from ..numerics.scaling import best_scale

#: Two rows or matrices are alike if the cosine of the angle between them is above this.
ALIKE = 0.8
#: A signal matches another if they differ by at most this fraction of it.
SIGNAL_MISMATCH = 0.6
#: Two output matrices that differ by more than this fraction are on different states.
OUTPUT_MISMATCH = 0.7
#: Two matrices, and two characteristic polynomials, that agree to these fractions are the same.
SAME_MATRIX = 1e-6
SAME_POLYNOMIAL = 1e-9


@dataclass(frozen=True)
class Wiring:
    """Positions in the true plant of the observer's inputs, sensors and states."""

    dt: Timebase
    inputs: list[int]
    sensors: list[int]
    #: From the true state to the model's, with zero rows for states that only the model has.
    state_map: Array | None
    #: Whether the true plant is a transfer function, whose states mean nothing.
    arbitrary: bool = False
    #: The two plants, which are compared only if `established` is read.
    pair: "_Pair | None" = field(default=None, repr=False, compare=False)

    @cached_property
    def established(self) -> bool:
        """Whether labels and matrices show that the states so matched are the same quantities."""
        try:
            return self.pair is None or self.pair.shares_states()
        except ValueError:  # with no linearisation, the labels are all there is
            return True

    def linearised(self, plant: LinearModel) -> "Wiring":
        """Return the wiring of the true plant's linearisation, free of the user's functions."""
        return replace(self, pair=self.pair and replace(self.pair, plant=plant))

    def require_state_map(self, what: str) -> Array:
        """Return the state map, for a job that cannot do without it."""
        self.require_states(what)
        if self.state_map is None:
            raise ValueError(
                f"{what} needs to know which states of sys the observer estimates, but their "
                "orders differ and their labels do not say. Give the shared states the same "
                "names in both plants."
            )
        return self.state_map

    def unmatched(self, states: Sequence[str]) -> list[str]:
        """Return those of the model's states that the true plant lacks, a disturbance's aside."""
        disturbances = disturbance_labels(states)
        matched: Any = (
            np.zeros(len(states)) if self.state_map is None else self.state_map.any(axis=1)
        )
        return [
            label
            for label, is_matched in zip(states, matched)
            if not is_matched and label not in disturbances
        ]

    def require_states(self, what: str) -> None:
        """Refuse a transfer function for a job in which the true plant's states matter."""
        if self.arbitrary:
            raise TypeError(
                f"{what} needs the states of sys, and those of a transfer function are arbitrary. "
                "Pass the plant as a StateSpace."
            )


def wire(
    sys: Any, model: LinearModel | NonlinearModel
) -> tuple[LinearModel | NonlinearModel, Wiring]:
    """Check the true plant, and match its signals to the observer's: by label, else by position."""
    arbitrary = isinstance(sys, ct.TransferFunction)
    if arbitrary:
        sys = realised(sys, "sys")
    plant = as_model(sys) if is_nonlinear(sys) else as_plant(sys)
    sampled = not plant.dt and model.dt and model.dt is not True
    wiring = Wiring(
        model.dt if sampled else common_timebase(plant.dt, model.dt),
        model.inputs.find_in(plant.inputs.labels, "input"),
        model.sensors.find_in(plant.sensors.labels, "output"),
        None if arbitrary else _match_states(plant.states, model.states),
        arbitrary=arbitrary,
    )
    return plant, wiring


def confirmed(
    plant: LinearModel | NonlinearModel, point: OperatingPoint, wiring: Wiring, servo: Servo
) -> Wiring:
    """Hold what default labels matched against the matrices, and warn of a doubtful wire."""
    model = servo.model
    is_ambiguous = {
        "output": _is_ambiguous(model.sensors, plant.sensors.labels),
        "input": _is_ambiguous(model.inputs, plant.inputs.labels),
    }
    shared = set(plant.states) & set(model.states) - set(disturbance_labels(model.states))
    by_name = not all(map(is_default, shared))
    comparable = isinstance(plant, LinearModel) and isinstance(model, LinearModel)
    pair = None
    if wiring.state_map is not None:
        pair = _Pair(plant, point, model, servo.point, wiring, comparable, by_name)
    for noun, signals, at in (
        ("output", model.sensors, wiring.sensors),
        ("input", model.inputs, wiring.inputs),
    ):
        if is_ambiguous[noun] and not (pair and pair.confirms(noun)):
            true = (plant.sensors if noun == "output" else plant.inputs).labels
            warn(
                f"The observer's {named(noun, signals.labels)} will be wired to the "
                f"{named(noun, [true[index] for index in at])} of sys, out of {len(true)}. Only "
                "default labels say so, and the two plants' matrices do not confirm it. Name the "
                "signals alike in both, or design the observer on a plant with all of them, with "
                f"{'sensors' if noun == 'output' else 'unknown_inputs'}=."
            )
    return replace(wiring, pair=pair)


@dataclass(frozen=True)
class _Pair:
    """The true plant and the observer's model, each with its operating point."""

    plant: LinearModel | NonlinearModel
    point: OperatingPoint
    designed_on: LinearModel | NonlinearModel
    design_point: OperatingPoint
    wiring: Wiring
    #: Whether ``A`` and ``B`` can be compared: a linearisation elsewhere says little of them.
    comparable: bool
    #: Whether real labels matched the states.
    by_name: bool

    @cached_property
    def true(self) -> LinearModel:
        """The true plant, linear and in the loop's timebase."""
        plant = _linear(self.plant, self.point)
        return plant.sampled(None if plant.dt or not self.wiring.dt else self.wiring.dt)

    @cached_property
    def model(self) -> LinearModel:
        """The model, linear."""
        return _linear(self.designed_on, self.design_point)

    def confirms(self, noun: str) -> bool:
        """Tell whether each signal's match looks like it, and no other signal more so."""
        at = self.wiring.sensors if noun == "output" else self.wiring.inputs
        try:
            true_rows = self._rows(self.true, noun == "output")
            model_rows = self._rows(self.model, noun == "output")
        except ValueError:
            return False
        distance = np.linalg.norm(model_rows[:, None] - true_rows, axis=2)
        nearest = np.minimum(
            distance.min(axis=1), SIGNAL_MISMATCH * np.linalg.norm(model_rows, axis=1)
        )
        return bool((distance[range(len(at)), at] <= nearest).all())

    def shares_states(self) -> bool:
        """Tell whether the matched states look like the same quantities."""
        if self._is_transformed():
            return False
        if self.by_name:
            return True
        wiring = self.wiring
        in_true, in_model = np.nonzero(wiring.require_state_map("").T)
        shift = np.eye(len(in_true)) * self.model.discrete
        scale = best_scale(self.model.A, self.model.C)[in_model]

        def shared_part(plant: LinearModel, x: Any, u: Any, y: Any) -> tuple[Array, Array, Array]:
            A = (plant.A[np.ix_(x, x)] - shift) * scale / scale[:, None]
            B = plant.B[x][:, u] / scale[:, None]
            C = plant.C[y][:, x] * scale
            return A, B, C

        A_true, B_true, C_true = shared_part(self.true, in_true, wiring.inputs, wiring.sensors)
        A, B, C = shared_part(self.model, in_model, slice(None), slice(None))
        if not _alike(C_true, C, OUTPUT_MISMATCH):
            return False
        if not self.comparable:
            return True
        same_A = _alike(A_true, A, SAME_MATRIX)
        if same_A and _alike(B_true, B, SAME_MATRIX) and _alike(C_true, C, SAME_MATRIX):
            return True
        if not same_A and _alike(np.poly(A_true), np.poly(A), SAME_POLYNOMIAL):
            return False  # the same plant, in other coordinates
        if np.linalg.matrix_rank(C) == len(in_true):
            return True  # every state is measured, so C alone says what each is
        return _cosine(A_true, A) > ALIKE and _cosine(B_true, B) > ALIKE

    def _is_transformed(self) -> bool:
        """Tell whether the plants are much the same plant, in other coordinates."""
        wiring = self.wiring
        true = self.true.undisturbed()
        model = self.model.undisturbed()
        S = wiring.require_state_map("")[: model.nstates, : true.nstates]
        in_model, in_true = np.nonzero(S)
        return is_transformed(wired(true, wiring), model, in_true, in_model)

    def _rows(self, plant: LinearModel, outputs: bool) -> Array:
        """Return each output's row, or each input's column, on the shared states."""
        in_true, in_model = np.nonzero(self.wiring.require_state_map("").T)
        scale = best_scale(self.model.A, self.model.C)[in_model]
        at = in_true if plant is self.true else in_model
        return plant.C[:, at] * scale if outputs else plant.B[at].T / scale


def wired(plant: LinearModel, wiring: Wiring) -> LinearModel:
    """Return the true plant with only the observer's inputs and sensors, in its order."""
    return replace(
        plant,
        B=plant.B[:, wiring.inputs],
        C=plant.C[wiring.sensors],
        D=plant.D[wiring.sensors][:, wiring.inputs],
        inputs=plant.inputs.pick(wiring.inputs),
        sensors=plant.sensors.pick(wiring.sensors),
    )


def _linear(plant: LinearModel | NonlinearModel, point: OperatingPoint) -> LinearModel:
    return plant if isinstance(plant, LinearModel) else plant.linearised(point.x, point.u)


def _is_ambiguous(signals: Signals, true: Sequence[str]) -> bool:
    """Tell whether only default labels picked some signals from among more."""
    return (
        len(true) > len(signals)
        and len(true) != signals.total
        and any(map(is_default, signals.labels))
    )


def _alike(first: Array, second: Array, tolerance: float) -> bool:
    return norm(first - second) <= tolerance * max(norm(first), norm(second))


def _cosine(first: Array, second: Array) -> float:
    sizes = norm(first) * norm(second)
    return float(np.vdot(first, second) / sizes) if sizes else 1.0


def disturbance_labels(states: Sequence[str]) -> list[str]:
    """Return the last labels, as far as they are of the form that `add_disturbance_model` gives."""
    return list(takewhile(lambda label: label.startswith("d_"), states[:0:-1]))[::-1]


def _match_states(true: Sequence[str], model: Sequence[str]) -> Array | None:
    """Return the map from the true state to the model's; None if the labels do not tell it."""
    by_label = (np.array(model)[:, None] == np.array(true)).astype(float)
    if len(true) == len(model) and not by_label.any():
        return np.eye(len(true))
    # Disturbance states go by their labels, and say nothing of how the others match.
    true_physical = true[: len(true) - len(disturbance_labels(true))]
    model_physical = model[: len(model) - len(disturbance_labels(model))]
    shared = set(true_physical) & set(model_physical)
    if len(true_physical) == len(model_physical) and not shared:
        by_label[: len(model_physical), : len(true_physical)] = np.eye(len(true_physical))
        return by_label
    # Default labels on a plant with extra states do not say which are the extra ones.
    if not shared or any(
        is_generic(labels) and len(labels) > len(shared) for labels in (true, model)
    ):
        return None
    return by_label
