"""The names of a plant's signals, and matching them to another plant's."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from control import ControlDimension

from ..arguments.values import as_indices
from ..display.text import named
from ..numerics.dense import Array


@dataclass(frozen=True)
class Signals:
    """Some of a plant's inputs or outputs, with where they stood among all of them."""

    labels: tuple[str, ...]
    positions: tuple[int, ...]
    total: int
    #: The labels of all of them; an observer stored before format 3 has none.
    every_label: tuple[str, ...] = field(default=(), compare=False)

    @classmethod
    def every(cls, labels: Sequence[str]) -> "Signals":
        """Return all of a plant's inputs or outputs."""
        return cls(tuple(labels), tuple(range(len(labels))), len(labels), tuple(labels))

    def __len__(self) -> int:
        return len(self.labels)

    def pick(self, indices: Sequence[int]) -> "Signals":
        """Return some of these signals."""
        labels = tuple(self.labels[i] for i in indices)
        return replace(self, labels=labels, positions=tuple(self.positions[i] for i in indices))

    def renamed(self, labels: Sequence[str]) -> "Signals":
        """Return the same signals under other labels."""
        new = dict(zip(self.positions, labels))
        every = tuple(new.get(i, label) for i, label in enumerate(self.every_label))
        return replace(self, labels=tuple(labels), every_label=every)

    def among(self, others: Sequence[str] = ()) -> list[str]:
        """Return a label for each of the plant's signals; ``others`` are those not picked."""
        picked = dict(zip(self.positions, self.labels))
        remaining = iter(others)
        return [
            picked[i] if i in picked else next(remaining, f"number {i}") for i in range(self.total)
        ]

    def left_of(self, labels: Sequence[str]) -> list[int]:
        """Return the positions of the plant's signals that are not among these."""
        return [i for i in range(len(labels)) if i not in self.positions]

    def find_in(self, labels: Sequence[str], noun: str) -> list[int]:
        """Locate these signals among another plant's: by label, else by position."""
        if len(labels) == len(self) < self.total and is_generic(labels):
            return list(range(len(self)))
        if set(self.labels) <= set(labels):
            return [labels.index(label) for label in self.labels]
        if len(labels) in (self.total, len(self)):
            positions = self.positions if len(labels) == self.total else range(len(self))
            pairs = zip(self.labels, positions)
            if all(label == labels[at] or label not in labels for label, at in pairs):
                return list(positions)
        raise ControlDimension(
            f"The observer takes the {named(noun, self.labels)}, which cannot be matched by "
            f"label or by position to the {named(noun, labels)} of sys. Use the same labels."
        )


class Labelled(Protocol):
    """The names and timebase of the model inside an observer, linear or not."""

    @property
    def dt(self) -> float | bool: ...
    @property
    def states(self) -> tuple[str, ...]: ...
    @property
    def inputs(self) -> Signals: ...
    @property
    def sensors(self) -> Signals: ...


AnyModel = TypeVar("AnyModel", bound=Labelled)


class Angles(NamedTuple):
    """The positions of the states and of the sensors that wrap."""

    states: Array
    sensors: Array

    @classmethod
    def of(cls, value: Any, model: Labelled) -> "Angles":
        """Check ``angles=``. A label that a state and a sensor share stands for both."""
        labels = [] if value is None else value
        if isinstance(labels, str):
            labels = [labels]
        if not np.iterable(labels) or not all(isinstance(label, str) for label in labels):
            raise TypeError(f"angles must hold labels of states and sensors, not {value!r}.")
        # This refuses a label that the model does not have.
        as_indices(set(labels), "angles", [*model.states, *model.sensors.labels], "state or sensor")
        states = np.flatnonzero([label in labels for label in model.states])
        sensors = np.flatnonzero([label in labels for label in model.sensors.labels])
        return cls(states, sensors)

    @classmethod
    def stored(cls, value: Any) -> "Angles":
        """Undo `as_lists`; None is no angles."""
        states, sensors = value or ([], [])
        return cls(np.array(states, int), np.array(sensors, int))

    def union(self, other: "Angles") -> "Angles":
        """Return the angles of both."""
        states = np.union1d(self.states, other.states).astype(int)
        sensors = np.union1d(self.sensors, other.sensors).astype(int)
        return Angles(states, sensors)

    def as_lists(self) -> list[list[int]]:
        """Return the stored form."""
        return [self.states.tolist(), self.sensors.tolist()]


def select_sensors(labels: Sequence[str], sensors: Any) -> Signals:
    """Return the outputs that ``sensors=`` picks; None picks all."""
    chosen = Signals.every(labels)
    if sensors is not None:
        chosen = chosen.pick(as_indices(sensors, "sensors", labels, "output"))
    if not chosen:
        raise ValueError("An observer needs at least one sensor, but no output is measured.")
    return chosen


def as_unknown(labels: Sequence[str], **choices: Any) -> list[int]:
    """Return the positions of the inputs that any of some arguments picks."""
    picks = (
        as_indices(value, name, labels, "input")
        for name, value in choices.items()
        if value is not None
    )
    return sorted({index for pick in picks for index in pick})


def indexed(stem: str, count: int) -> list[str]:
    """Return labels in python-control's default style."""
    return [f"{stem}[{i}]" for i in range(count)]


def is_generic(labels: Sequence[str]) -> bool:
    """Tell whether labels are python-control's defaults, which say nothing but a position."""
    return any(list(labels) == indexed(stem, len(labels)) for stem in "xuy")


def state_signal_labels(states: Sequence[str], stem: str, suffix: str) -> list[str]:
    """Name a signal that has one entry for each state: ``stem[i]``, or the label and a suffix."""
    return [
        stem + label[1:] if re.fullmatch(r"x\[\d+\]", label) else label.replace(".", "_") + suffix
        for label in states
    ]


def estimate_labels(states: Sequence[str]) -> list[str]:
    """Name the estimates of some states."""
    return state_signal_labels(states, "xhat", "_hat")


def observer_state_labels(
    states: Sequence[str], estimates: Sequence[str], angles: Array, offset: Array | None = None
) -> list[str]:
    """Rename each state of an observer that has the label of an estimate, and another value.

    An angle counts its turns in the state, and a linear observer's state lacks the ``offset`` of
    its operating point.
    """
    suffixes = dict.fromkeys(angles.tolist(), "_unwrapped")
    if offset is not None:
        suffixes |= dict.fromkeys(np.flatnonzero(offset).tolist(), "_deviation")
    renamed = {estimates[k]: _suffixed(estimates[k], suffix) for k, suffix in suffixes.items()}
    return [renamed.get(label, label) for label in states]


def _suffixed(label: str, suffix: str) -> str:
    stem, bracket, index = label.partition("[")
    return stem + suffix + bracket + index


def state_spellings(states: Sequence[str]) -> list[Sequence[str]]:
    """Return the labels under which a value for each state may come."""
    return [estimate_labels(states), states]


def observer_inputs(sensors: Signals, inputs: Signals) -> list[str]:
    """Return the labels of ``[y, u]``, which must be distinct."""
    shared = sorted(set(sensors.labels) & set(inputs.labels))
    if shared:
        raise ValueError(
            f"sys uses the {named('label', shared)} for both an input and an output. An observer "
            "takes both, so rename one with sys.update_names."
        )
    return [*sensors.labels, *inputs.labels]


def relabelled(model: AnyModel, labels: Sequence[str]) -> AnyModel:
    """Return a model whose sensors and inputs have the labels that its observer now has."""
    p = len(model.sensors)
    if tuple(labels) == model.sensors.labels + model.inputs.labels:
        return model
    sensors = model.sensors.renamed(labels[:p])
    inputs = model.inputs.renamed(labels[p:])
    return replace(model, sensors=sensors, inputs=inputs)  # type: ignore[type-var]


def distinct(labels: Sequence[str]) -> list[str]:
    """Number any repeats, since python-control keeps only one signal of each name."""
    result: dict[str, None] = {}
    for label in labels:
        candidate = label
        count = 1
        while candidate in result:
            count += 1
            candidate = f"{label}_{count}"
        result[candidate] = None
    return list(result)
