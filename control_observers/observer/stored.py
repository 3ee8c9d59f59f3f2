"""The stored form of an observer: built-in types only, under a format number.

A new format must keep reading every earlier one.
"""

from typing import Any

from ..model.encoding import restored_fields, stored_fields
from ..model.plant import LinearModel
from .equations import Design, Equations

#: Each format adds fields to the one before; where they are missing they keep their defaults.
FORMAT = 4

#: The stored keys of the `Equations`, and the field that each holds.
EQUATIONS_KEYS = {
    "F": "F",
    "Gy": "Gy",
    "Gu": "Gu",
    "T": "T",
    "M": "M",
    "N": "N",
    "D": "D",
}
#: The stored keys of the `Design`, and the field that each holds.
DESIGN_KEYS = {
    "kind": "kind",
    "gain": "gain",
    "requested_poles": "requested_poles",
    "fixed_poles": "fixed_poles",
    "filter_gain": "filter_gain",
    "covariance": "covariance",
    "filtered_covariance": "filtered_covariance",
    "gamma": "gamma",
    "leak": "leak",
    "noise": "noise",
}

Labels = dict[str, list[str]]


def to_record(
    model: LinearModel, equations: Equations, design: Design, name: str, labels: Labels
) -> dict[str, Any]:
    """Return everything that an observer is made from."""
    return {
        "format": FORMAT,
        "name": name,
        "labels": labels,
        "plant": model.to_record(),
        "equations": stored_fields(equations, EQUATIONS_KEYS),
        "design": stored_fields(design, DESIGN_KEYS),
    }


def from_record(record: dict[str, Any]) -> tuple[LinearModel, Equations, Design, str, Labels]:
    """Undo `to_record`."""
    require_format(record)
    return (
        LinearModel.from_record(record["plant"]),
        Equations(**restored_fields(record["equations"], EQUATIONS_KEYS)),
        Design(**restored_fields(record["design"], DESIGN_KEYS)),
        record["name"],
        record["labels"],
    )


def require_format(record: dict[str, Any]) -> None:
    """Refuse a record that a later release wrote."""
    if record.get("format") not in range(1, FORMAT + 1):
        raise ValueError(
            f"This observer was stored in format {record.get('format')}, and this version of "
            f"control_observers reads up to format {FORMAT}. Upgrade the package to open it."
        )


def labels_of(system: Any) -> Labels:
    """Return a system's labels as they are now, in the form that ``update_names`` takes."""
    return {f"{noun}s": getattr(system, f"{noun}_labels") for noun in ("input", "output", "state")}
