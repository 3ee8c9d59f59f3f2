"""Ranges: the limits and rate limits of actuators, and the bounds of states and parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from control import ControlDimension

from ..errors import warn
from ..numerics.dense import Array
from .labels import by_label
from .values import as_indices, as_reals


def as_range(
    value: Any,
    name: str,
    labels: Sequence[str],
    noun: str,
    usual: Array | None = None,
    may_close: bool = False,
) -> tuple[Array, Array]:
    """Check the limits of actuators, or the bounds of states, which have some ``usual`` values.

    With ``may_close``, a range may be a single finite value.
    """
    low, high = _as_bounds(value, name, "(low, high)", labels, usual, noun)
    for label, least, most in zip(labels, low, high):
        if not (least < most or (may_close and least == most and np.isfinite(least))):
            raise ValueError(
                f"{name} are crossed for {label!r}: the low limit {least:g} is not below the high "
                f"limit {most:g}. {_forms('(low, high)', noun)}"
            )
    return low, high


def as_rate_limits(value: Any, actuators: Sequence[str]) -> tuple[Array, Array]:
    """Check ``rate_limits=``."""
    fall, rise = _as_bounds(
        value, "rate_limits", "(fall, rise)", actuators, np.zeros(len(actuators))
    )
    for label, least, most in zip(actuators, fall, rise):
        if not least < 0 < most:
            raise ValueError(
                f"rate_limits for {label!r} are {least:g} and {most:g}, but the fall must be "
                f"negative and the rise positive. {_forms('(fall, rise)')}"
            )
    return fall, rise


def _forms(pair: str, noun: str = "actuator") -> str:
    return (
        f"Give {pair}, each a number or one for each {noun}; or a dict with such a pair for "
        f"each {noun}."
    )


def _as_bounds(
    value: Any,
    name: str,
    pair: str,
    labels: Sequence[str],
    usual: Array | None,
    noun: str = "actuator",
) -> tuple[Array, Array]:
    if value is None:
        return np.full(len(labels), -np.inf), np.full(len(labels), np.inf)
    if isinstance(value, Mapping):
        return _from_pairs(value, name, pair, labels, noun)
    if not _is_pair(value):
        raise TypeError(f"{name} must be a pair, not {value!r:.60}. {_forms(pair, noun)}")
    first, second = value
    low = _side(first, -np.inf, name, labels, noun)
    high = _side(second, np.inf, name, labels, noun)
    are_lists = all(isinstance(side, list | tuple | np.ndarray) for side in (first, second))
    if are_lists and np.shape(first) == np.shape(second) == (2,) and (low < high).all():
        if usual is None:
            usual = (low + high) / 2
        _warn_if_pairs_were_meant(low, high, name, labels, usual, noun)
    return low, high


def _from_pairs(
    pairs: Mapping[Any, Any], name: str, pair: str, labels: Sequence[str], noun: str
) -> tuple[Array, Array]:
    """Read a dict with a pair for each label. A signal that is not named has no limits."""
    low = np.full(len(labels), -np.inf)
    high = np.full(len(labels), np.inf)
    for key, limits in pairs.items():
        if not isinstance(key, str):
            raise TypeError(f"The keys of {name} must be labels of {noun}s, not {key!r}.")
        (index,) = as_indices(key, name, labels, noun)
        if limits is not None and not _is_pair(limits):
            raise TypeError(f"{name}[{key!r}] must be a pair {pair}, not {limits!r:.60}.")
        least, most = (None, None) if limits is None else limits
        (low[index],) = _side(least, -np.inf, name, [key], noun)
        (high[index],) = _side(most, np.inf, name, [key], noun)
    return low, high


def _is_pair(value: Any) -> bool:
    return not isinstance(value, str | Mapping) and np.iterable(value) and len(list(value)) == 2


def _side(value: Any, default: float, name: str, labels: Sequence[str], noun: str) -> Array:
    """Return the lower or the upper bound of every signal, with ``default`` where there is none."""
    value = by_label(default if value is None else value, name, labels, default)
    if isinstance(value, list | tuple):
        value = [default if item is None else item for item in value]
    bound = as_reals(value, name)
    if np.isnan(bound).any():
        raise ValueError(f"{name} holds NaN. For no limit give None or infinity.")
    if bound.size not in (1, len(labels)):
        raise ControlDimension(
            f"Each side of {name} must be a number, or one for each of the {len(labels)} "
            f"{noun}s, but has shape {bound.shape}."
        )
    return np.broadcast_to(bound.ravel(), len(labels)).copy()


def _warn_if_pairs_were_meant(
    low: Array, high: Array, name: str, labels: Sequence[str], usual: Array, noun: str
) -> None:
    """With two signals, ``[(a, b), (c, d)]`` can be read either way."""
    as_read = np.column_stack([low, high])
    as_pairs = as_read.T
    if not (as_pairs[:, 0] < as_pairs[:, 1]).all() or np.array_equal(as_read, as_pairs):
        return

    def contain_usual_values(ranges: Array) -> bool:
        return bool(((ranges[:, 0] <= usual) & (usual <= ranges[:, 1])).all())

    if contain_usual_values(as_read) and not contain_usual_values(as_pairs):
        return
    first, second = (f"{least:g} to {most:g}" for least, most in as_read)
    example = {label: tuple(pair) for label, pair in zip(labels, as_pairs.tolist())}
    warn(
        f"{name} looks like one pair for each {noun}, but is read as all the lower bounds and "
        f"then all the upper ones: {first} for {labels[0]!r}, and {second} for "
        f"{labels[1]!r}. Say which you mean with a dict, such as {name}={example}."
    )
