"""Branches and loops for a step whose arrays may hold numbers or symbols.

On numbers each function here is plain Python. Python's own ``if`` and ``while`` cannot wait for a
symbol's value, so on symbols these record the branch or the loop in the symbols' program (see
`symbolic.program`). An array of symbols is either unrolled, so that each entry gets its own
statements and zeros cost nothing, or rolled, so that work on it is recorded as loops.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from .dense import Array

State = TypeVar("State")
Value = TypeVar("Value")

#: On numbers, so many readings are taken together, to spread the cost of a call to LAPACK.
GROUP = 32
#: A product with a matrix that has more entries than this, zeros aside, is recorded as loops.
MOST_UNROLLED_ENTRIES = 400


def program_of(value: Any) -> Any:
    """Return the program that is recording some symbols; None for numbers."""
    return getattr(value, "program", None)


def is_numeric(array: Any) -> bool:
    """Tell whether an array holds plain numbers."""
    return type(array) is np.ndarray


def is_rolled(array: Any) -> bool:
    """Tell whether work on an array is recorded as loops."""
    return hasattr(type(array), "in_memory")


def is_zero(array: Array) -> bool:
    """Tell whether an array is known to hold only zeros."""
    return program_of(array) is None and not array.any()


def is_nonzero(entry: Any) -> bool:
    """Tell whether one entry is known not to be zero, as a number or a named constant may be."""
    if program_of(entry) is None:
        return bool(entry != 0)
    is_product = entry.op in ("multiply", "negative")
    return entry.op == "constant" or (is_product and all(map(is_nonzero, entry.operands)))


def writable(values: Any, like: Any) -> Array:
    """Return a copy of some values that can hold whatever the array ``like`` can."""
    return np.array(values, float) if is_numeric(like) else like.writable(values)


def alike(values: Any, like: Any) -> Array:
    """Return some values, not to be changed, as the same kind of array as ``like``."""
    if is_rolled(like):
        return like.program.looped(values)
    return unrolled(values)


def unrolled(array: Any) -> Array:
    """Return an array whose entries can be picked one by one."""
    return array.unrolled() if is_rolled(array) else array


def rolled(array: Array) -> Array:
    """Return an array on which work is recorded as loops, where that is possible."""
    program = program_of(array)
    return array if program is None else program.looped(array)


def product(M: Array, x: Array) -> Array:
    """Return ``M @ x``. A large matrix of numbers stays a table, and takes no code."""
    if is_numeric(x) or not is_numeric(M) or np.count_nonzero(M) <= MOST_UNROLLED_ENTRIES:
        return M @ x
    return unrolled(M @ rolled(x))


def clip(values: Array, low: Array, high: Array) -> Array:
    """Return the nearest values between some limits. NaN stays NaN."""
    if is_numeric(values) and is_numeric(low) and is_numeric(high):
        return np.minimum(np.maximum(values, low), high)
    return np.where(values < low, low, np.where(values > high, high, values))


def named(stem: str, values: Value, kind: str = "") -> Value:
    """Return some values, which C code then calls by the stem and the labels of a kind of signal.

    With the kind "y" and a sensor "encoder", the stem "innovation" gives ``innovation_encoder``.
    """
    program = program_of(values)
    if program and not is_rolled(values):
        program.name(stem, values, kind)
    return values


def section(text: str, like: Any) -> None:
    """Put a comment above the C code that follows, if ``like`` holds symbols."""
    program = program_of(like)
    if program:
        program.comment(text)


def branch(condition: Any, then: Callable[[], State], otherwise: Callable[[], State]) -> State:
    """Return ``then() if condition else otherwise()``. Both must give arrays of the same shapes."""
    program = program_of(condition)
    if program:
        return program.branch(condition, then, otherwise)
    return then() if condition else otherwise()


def repeat(step: Callable[[State], State], state: State, going: Callable[[State], Any]) -> State:
    """Replace a tuple of numbers and arrays by ``step(state)`` for as long as ``going(state)``."""
    program = _program_in(state)
    if program:
        return program.repeat(step, state, going)
    while going(state):
        state = step(state)
    return state


def span(like: Any, start: Any, stop: Any) -> Iterable[Any]:
    """Do as ``range``, for a loop that changes arrays of the kind of ``like`` in place."""
    return like.program.span(start, stop) if is_rolled(like) else range(start, stop)


def groups(marks: Array, size: int, changing: Sequence[Array]) -> Iterable[Any]:
    """Yield the positions of the true marks, for a loop that changes some arrays in place.

    Numbers come in groups of up to ``size``, and symbols one at a time.
    """
    if not is_numeric(changing[0]):
        program = _program_in((marks, *changing))
        return program.each_marked(marks, changing)
    (positions,) = marks.nonzero()
    return [positions[start : start + size] for start in range(0, len(positions), size)]


def _program_in(value: Any) -> Any:
    if isinstance(value, tuple):
        return next(filter(None, map(_program_in, value)), None)
    return program_of(value)
