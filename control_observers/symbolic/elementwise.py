"""NumPy's elementwise functions, in terms of the `operations`.

Each gives what NumPy gives at its edges too: at ties, zeros, infinities and NaN.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from .operations import COMPARISONS, LIBM, Node, apply, is_logical, real, truth


def where(condition: Any, a: Any, b: Any) -> Any:
    """Return ``a`` if the condition holds, and else ``b``."""
    chosen = apply("select", condition, a, b)
    return truth(chosen) if is_logical(a) and is_logical(b) else chosen


def plus(a: Any, b: Any) -> Any:
    """Add two numbers; in one operation with a product, where the program allows that."""
    if isinstance(a, Node) and isinstance(b, Node):
        if a.program.fusing and b.op == "multiply":
            return apply("multiply_add", *b.operands, a)
        if a.program.fusing and a.op == "multiply":
            return apply("multiply_add", *a.operands, b)
    return apply("add", a, b)


def _add(a: Any, b: Any) -> Any:
    # NumPy adds booleans by "or".
    return apply("or", a, b) if is_logical(a) and is_logical(b) else plus(a, b)


def _subtract(a: Any, b: Any) -> Any:
    if isinstance(b, Node) and b.program.fusing:
        if b.op == "multiply":
            return plus(a, apply("multiply", apply("negative", b.operands[0]), b.operands[1]))
        if not isinstance(a, Node) and a == 0:
            return apply("negative", b)
    return apply("subtract", a, b)


def _multiply(a: Any, b: Any) -> Any:
    return apply("and" if is_logical(a) and is_logical(b) else "multiply", a, b)


def _divide(a: Any, b: Any) -> Any:
    # A sparse matrix is to stay sparse, but a user's 0 / x and x / x must be NaN at x = 0.
    if not isinstance(a, Node) and a == 0 and isinstance(b, Node) and b.program.fusing:
        return 0.0
    if a is b and isinstance(b, Node) and b.program.fusing:
        return 1.0
    return apply("divide", a, b)


def _power(a: Any, b: Any) -> Any:
    if not isinstance(b, Node) and b == 0:
        return 1.0
    return apply("pow", a, b)


def _is_nan(a: Any) -> Any:
    return apply("not_equal", a, a)


def _extreme(largest: bool, nan_wins: bool, a: Any, b: Any) -> Any:
    if is_logical(a) and is_logical(b):
        return apply("or" if largest else "and", a, b)
    beyond = apply("less", b, a) if largest else apply("less", a, b)
    return where(apply("or", beyond, _is_nan(a if nan_wins else b)), a, b)


maximum = partial(_extreme, True, True)
minimum = partial(_extreme, False, True)


def _has_wrong_sign(rest: Any, b: Any) -> Any:
    """Tell whether C's remainder needs a divisor added, to take the divisor's sign."""
    return apply("less", apply("multiply", rest, apply("sign", b)), 0.0)


def _remainder(a: Any, b: Any) -> Any:
    rest = apply("fmod", a, b)
    return where(_has_wrong_sign(rest, b), apply("add", rest, b), rest)


def _floor_divide(a: Any, b: Any) -> Any:
    # This is not floor(a / b): 11.0 // 2.2 is 4, though the quotient rounds up to 5.
    rest = apply("fmod", a, b)
    quotient = apply("divide", apply("subtract", a, rest), b)
    quotient = apply("subtract", quotient, _has_wrong_sign(rest, b))
    below = apply("floor", quotient)
    nearest = apply("add", below, apply("less", 0.5, apply("subtract", quotient, below)))
    return where(apply("equal", b, 0.0), apply("divide", a, b), nearest)


def _rint(a: Any) -> Any:
    """Round halves to even. AVR's C library has no ``rint``."""
    below = apply("floor", a)
    fraction = apply("subtract", a, below)
    half = apply("multiply", 0.5, below)
    is_odd = apply("not_equal", half, apply("floor", half))
    tie_goes_up = apply("and", apply("equal", fraction, 0.5), is_odd)
    return apply("add", below, apply("or", apply("less", 0.5, fraction), tie_goes_up))


def _logarithm_of_sum(a: Any, b: Any) -> Any:
    gap = where(apply("equal", a, b), 0.0, apply("fabs", apply("subtract", a, b)))
    return apply("add", maximum(a, b), apply("log1p", apply("exp", apply("negative", gap))))


def _expit(a: Any) -> Any:
    return apply("divide", 1.0, apply("add", 1.0, apply("exp", apply("negative", a))))


def _exclusive_or(a: Any, b: Any) -> Any:
    return apply("not_equal", truth(a), truth(b))


def _bitwise(function: Callable[..., Any], *operands: Any) -> Any:
    """On conditions ``&``, ``|``, ``^`` and ``~`` are logic. A user's integers have bits."""
    if any(isinstance(operand, Node) and operand.program.fusing for operand in operands):
        return function(*operands)
    if not all(map(is_logical, operands)):
        raise TypeError("the bits of a number cannot be traced")
    return function(*operands)


#: The functions under NumPy's names, for one entry of each operand.
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    function.__name__: partial(apply, op) for op, function in (LIBM | COMPARISONS).items()
} | {
    "add": _add,
    "subtract": _subtract,
    "multiply": _multiply,
    "divide": _divide,
    "negative": partial(apply, "negative"),
    "positive": real,
    "conjugate": real,
    "absolute": lambda a: a if is_logical(a) else apply("fabs", a),
    "sign": partial(apply, "sign"),
    "square": lambda a: apply("multiply", a, a),
    "reciprocal": partial(apply, "divide", 1.0),
    "power": _power,
    "float_power": _power,
    "exp2": partial(apply, "pow", 2.0),
    "expit": _expit,
    "logaddexp": _logarithm_of_sum,
    "deg2rad": partial(apply, "multiply", math.pi / 180),
    "radians": partial(apply, "multiply", math.pi / 180),
    "rad2deg": partial(apply, "multiply", 180 / math.pi),
    "degrees": partial(apply, "multiply", 180 / math.pi),
    "remainder": _remainder,
    "floor_divide": _floor_divide,
    "rint": _rint,
    "trunc": lambda a: where(apply("less", a, 0.0), apply("ceil", a), apply("floor", a)),
    "heaviside": lambda a, b: where(apply("equal", a, 0.0), b, maximum(apply("sign", a), 0.0)),
    "maximum": maximum,
    "minimum": minimum,
    "fmax": partial(_extreme, True, False),
    "fmin": partial(_extreme, False, False),
    "clip": lambda a, low, high: minimum(maximum(a, low), high),
    "greater": lambda a, b: apply("less", b, a),
    "greater_equal": lambda a, b: apply("less_equal", b, a),
    "logical_and": partial(apply, "and"),
    "logical_or": partial(apply, "or"),
    "logical_xor": _exclusive_or,
    "logical_not": partial(apply, "not"),
    "bitwise_and": partial(_bitwise, partial(apply, "and")),
    "bitwise_or": partial(_bitwise, partial(apply, "or")),
    "bitwise_xor": partial(_bitwise, _exclusive_or),
    "invert": partial(_bitwise, partial(apply, "not")),
    "isfinite": lambda a: apply("less", apply("fabs", a), math.inf),
    "isinf": lambda a: apply("equal", apply("fabs", a), math.inf),
    "isnan": _is_nan,
}
#: For each function that can reduce an array: the step, and the result for an empty one.
REDUCTIONS: dict[str, tuple[Callable[..., Any], Any]] = {
    "add": (plus, 0.0),
    "multiply": (partial(apply, "multiply"), 1.0),
    "maximum": (maximum, -math.inf),
    "minimum": (minimum, math.inf),
    "logical_or": (partial(apply, "or"), False),
    "logical_and": (partial(apply, "and"), True),
}
