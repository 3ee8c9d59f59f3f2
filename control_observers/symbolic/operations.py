"""The few operations that every graph is made of. NumPy defines what each means."""

import math
from collections.abc import Callable, Container
from typing import Any

import numpy as np
from scipy import special

from ..numerics.dense import Array

#: The functions of C's math library, under their C names.
LIBM: dict[str, Callable[..., Any]] = {
    "sqrt": np.sqrt,
    "cbrt": np.cbrt,
    "pow": np.power,
    "hypot": np.hypot,
    "fabs": np.fabs,
    "copysign": np.copysign,
    "floor": np.floor,
    "ceil": np.ceil,
    "fmod": np.fmod,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "log2": np.log2,
    "log10": np.log10,
    "erf": special.erf,
}
COMPARISONS: dict[str, Callable[..., Any]] = {
    "less": np.less,
    "less_equal": np.less_equal,
    "equal": np.equal,
    "not_equal": np.not_equal,
}
CONNECTIVES: dict[str, Callable[..., Any]] = {
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
}
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "divide": np.divide,
    "negative": np.negative,
    "multiply_add": lambda a, b, c: a * b + c,
    "sign": np.sign,
    "real": lambda condition: condition * 1.0,
    "select": np.where,
    **LIBM,
    **COMPARISONS,
    **CONNECTIVES,
}
#: These take a table first. A search gives the last knot at or below a value, or else the first.
TABLE_OPERATIONS: dict[str, Callable[..., Any]] = {
    "search": lambda knots, value: np.searchsorted(knots[1:], value, "right") * 1.0,
    "entry": lambda table, position: table[np.asarray(position, int)],
}
_COMMUTATIVE = {"add", "multiply", "equal", "not_equal", "and", "or"}


class Node:
    """The result of one operation, recorded in a block of a program."""

    __slots__ = ("block", "data", "logical", "name", "op", "operands", "program")

    def __init__(self, program: Any, op: str, operands: tuple[Any, ...], data: Any) -> None:
        self.program = program
        self.op = op
        self.operands = operands
        self.data = data
        self.name: str = program.new_name("v")
        self.block = program.block
        self.logical = op in COMPARISONS or op in CONNECTIVES


def apply(op: str, *operands: Any) -> Any:
    """Return the result of an operation: a number if that is known, and else a symbol."""
    if op in CONNECTIVES:
        operands = tuple(map(truth, operands))
    elif op == "select":
        operands = (truth(operands[0]), real(operands[1]), real(operands[2]))
    else:
        operands = tuple(map(real, operands))
    for node in operands:
        if isinstance(node, Node):
            break
    else:
        with np.errstate(all="ignore"):
            return np.asarray(OPERATIONS[op](*operands)).item()
    if op in _COMMUTATIVE and _rank(operands[0]) > _rank(operands[1]):
        operands = operands[::-1]
    simpler = _simplified(op, *operands)
    return node.program.node(op, operands) if simpler is None else simpler


def look_up(op: str, table: Array, key: Any) -> Any:
    """Do as `apply`, for one of the `TABLE_OPERATIONS`."""
    if isinstance(key, Node):
        return key.program.look_up(op, table, real(key))
    return float(TABLE_OPERATIONS[op](table, key))


def real(value: Any) -> Any:
    """Return a number or a symbol for one; a condition counts as 0 or 1."""
    if not isinstance(value, Node):
        return float(value)
    return value.program.node("real", (value,)) if value.logical else value


def truth(value: Any) -> Any:
    """Return a condition; a number counts as true unless it is zero."""
    if not isinstance(value, Node):
        return bool(value)
    if value.op == "real":
        return value.operands[0]
    return value if value.logical else apply("not_equal", value, 0.0)


def is_logical(value: Any) -> bool:
    """Tell whether a value is a condition."""
    return value.logical if isinstance(value, Node) else isinstance(value, bool | np.bool_)


def ancestors(values: Any, known: Container[str] = ()) -> list[Node]:
    """Return the nodes that some values are computed from, each after its operands.

    The search stops at the names that are ``known``.
    """
    reached: dict[str, Node] = {}
    waiting = list(values)
    while waiting:
        value = waiting.pop()
        if isinstance(value, Node) and value.name not in reached and value.name not in known:
            reached[value.name] = value
            waiting += value.operands
    return sorted(reached.values(), key=_rank)


def _rank(value: Any) -> float:
    """Order constants first, and then nodes as they were recorded."""
    return int(value.name[1:]) if isinstance(value, Node) else -math.inf


def _simplified(op: str, a: Any, b: Any = None, c: Any = None) -> Any:
    """Fold the zeros and ones of a sparse matrix away. None if there is nothing to fold."""
    if op == "select" and (b is c or (type(b) is type(c) is float and b == c)):
        return b
    if op in ("negative", "not") and a.op == op:
        return a.operands[0]
    if op == "less" and type(b) is float and b == -math.inf:
        return False
    if op == "less" and type(a) is float and a == math.inf:
        return False
    if not isinstance(a, Node):
        if op == "select":
            return b if a else c
        if op == "and":
            return b if a else False
        if op == "or":
            return True if a else b
        if op == "multiply" and a in (0.0, 1.0, -1.0):
            return {0.0: 0.0, 1.0: b}[a] if a >= 0 else apply("negative", b)
        if op == "add" and a == 0:
            return b
    elif type(b) is float:
        if (op == "subtract" and b == 0) or (op in ("divide", "pow") and b == 1):
            return a
        if op == "pow" and b == 2:
            return apply("multiply", a, a)
    return None
