"""The inputs and outputs that a closed loop can offer, and their labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from ..arguments.labels import is_default
from ..arguments.values import as_choice
from ..controller.servo import Servo
from ..errors import warn
from ..model.nonlinear_plant import NonlinearModel
from ..model.plant import LinearModel
from ..model.signals import distinct, indexed, state_signal_labels
from ..numerics.dense import Array
from ..observer.linear import Observer
from ..observer.parts import parts_of
from .wiring import Wiring

INPUTS = ("r", "d", "v")
OUTPUTS = ("y", "u", "x", "xhat", "error", "residual")

#: The name of some signals, or the number of one of the true plant's own inputs.
Group: TypeAlias = str | int
#: A group, and the position of one signal in it; None is all of them.
Choice: TypeAlias = tuple[Group, int | None]


@dataclass(frozen=True)
class Ports:
    """The checked ``inplist`` and ``outlist``: groups of signals, and which of those are kept."""

    inputs: tuple[Group, ...]
    outputs: tuple[str, ...]
    #: Positions among all the signals of the groups, in the order asked for.
    columns: Array | slice = field(default_factory=lambda: slice(None))
    rows: Array | slice = field(default_factory=lambda: slice(None))

    @classmethod
    def of(
        cls,
        inplist: Any,
        outlist: Any,
        plant: LinearModel | NonlinearModel,
        servo: Servo,
        wiring: Wiring,
    ) -> "Ports":
        """Check the user's two lists. No ``inplist`` is the reference."""
        labels = _group_labels(plant, servo, wiring)
        inputs: list[Choice] = [("r", None)]
        if inplist is not None:
            inputs = _as_inputs(inplist, labels, plant.inputs.labels)
        outputs = _as_choices(outlist, "outlist", _offered(OUTPUTS, labels))
        if not outputs:
            raise ValueError(f"outlist is empty; pick from {', '.join(map(repr, OUTPUTS))}.")
        input_groups, columns = _positions(inputs, labels)
        output_groups, rows = _positions(outputs, labels)
        if "x" in output_groups:
            wiring.require_states("The output 'x'")
        if "residual" in output_groups:
            _require_prediction(servo)
        if "error" in output_groups:
            wiring.require_state_map("The output 'error'")
            if not wiring.established:
                warn(
                    "The output 'error' takes the states of sys and of the observer's model to be "
                    "the same quantities, but their matrices look like other coordinates, which "
                    "control.canonical_form gives under the old names. Pass sys in the model's "
                    "coordinates, and give the states the same names in both."
                )
        return cls(input_groups, output_groups, columns, rows)

    def labels(
        self, plant: LinearModel | NonlinearModel, servo: Servo, wiring: Wiring
    ) -> dict[str, Any]:
        """Return the ``inputs`` and ``outputs`` of the loop around the true plant."""
        labels = _group_labels(plant, servo, wiring)

        def kept(groups: Sequence[Group], positions: Array | slice) -> list[str]:
            every = [label for group in groups for label in labels[group]]
            return distinct(np.array(every, object)[positions].tolist())

        return {"inputs": kept(self.inputs, self.columns), "outputs": kept(self.outputs, self.rows)}


def shared_states(wiring: Wiring) -> tuple[Array, ...]:
    """Return the positions of the estimated states in the true plant, and in the model."""
    return np.nonzero(wiring.require_state_map("The output 'error'").T)


def _group_labels(
    plant: LinearModel | NonlinearModel, servo: Servo, wiring: Wiring
) -> dict[Group, Sequence[str]]:
    """Return the labels of the signals in each group."""
    plant_inputs = plant.inputs.labels
    own = servo.labels
    shared = np.zeros(0, int) if wiring.state_map is None else shared_states(wiring)[0]
    labels: dict[Group, Sequence[str]] = {
        "r": own["r"],
        "d": indexed("d", len(plant_inputs)),
        "v": indexed("v", len(wiring.sensors)),
        "y": plant.sensors.labels,
        "u": [plant_inputs[wiring.inputs[index]] for index in servo.law.actuators],
        "x": [label.replace(".", "_") for label in plant.states],
        "xhat": own["xhat"],
        "error": state_signal_labels([plant.states[k] for k in shared], "error", "_error"),
        "residual": [_residual_label(plant.sensors.labels[k]) for k in wiring.sensors],
    }
    return labels | {index: [label] for index, label in enumerate(plant_inputs)}


def _residual_label(sensor: str) -> str:
    return f"residual{sensor[1:]}" if is_default(sensor) else f"{sensor}_residual"


def _offered(groups: Sequence[str], labels: Mapping[Group, Sequence[str]]) -> dict[str, Choice]:
    """Return what each name means: a group, else a signal's label, else one such as ``y[0]``."""
    offered: dict[str, Choice] = {group: (group, None) for group in groups}
    for group in groups:
        for k, label in enumerate(labels[group]):
            offered.setdefault(label, (group, k))
    for group in groups:
        for k, label in enumerate(indexed(group, len(labels[group]))):
            offered.setdefault(label, (group, k))
    return offered


def _as_inputs(
    inplist: Any, labels: Mapping[Group, Sequence[str]], plant_inputs: Sequence[str]
) -> list[Choice]:
    """Check ``inplist``. The plant's own labels come first, but for those of actuators."""
    offered = _offered(INPUTS, labels)
    for index, label in enumerate(plant_inputs):
        if label not in INPUTS or label not in labels["u"]:
            offered[label] = (index, None)
    choices = _as_choices(inplist, "inplist", offered)
    for group, position in choices:
        if position is None and isinstance(group, str) and group in labels["u"]:
            meaning = {"r": "reference", "d": "input disturbance", "v": "sensor noise"}[group]
            warn(
                f"{group!r} in inplist is taken as the {meaning}, though sys has an actuator of "
                f"that name. Write '{group}[0]' and so on to say so, or "
                f"'d[{plant_inputs.index(group)}]' for a signal that adds to the actuator."
            )
    return choices


def _as_choices(value: Any, name: str, offered: Mapping[str, Choice]) -> list[Choice]:
    items = value if np.iterable(value) and not isinstance(value, str) else [value]
    names = tuple(as_choice(item, f"Each entry of {name}", list(offered)) for item in items)
    if len(set(names)) < len(names):
        raise ValueError(f"{name} names a signal more than once: {names}.")
    return [offered[name] for name in names]


def _positions(
    choices: Sequence[Choice], labels: Mapping[Group, Sequence[str]]
) -> tuple[tuple[Any, ...], Array]:
    """Return the groups that are needed, and where the chosen signals stand among theirs."""
    groups = tuple(dict.fromkeys(group for group, _ in choices))
    signals = [(group, k) for group in groups for k in range(len(labels[group]))]
    positions = []
    for group, k in choices:
        chosen = range(len(labels[group])) if k is None else [k]
        positions += [signals.index((group, index)) for index in chosen]
    return groups, np.array(positions, int)


def _require_prediction(servo: Servo) -> None:
    if not isinstance(servo.observer, Observer) or not servo.model.dt:
        return
    equations = parts_of(servo.observer)[1]
    if equations.N.any() and not equations.holds_estimate:
        raise ValueError(
            "The output 'residual' needs a prediction of each measurement, and the state of this "
            "discrete observer holds none. Use a full-order observer, or the innovation of its "
            "stepper."
        )
