"""NumPy's functions that would not work on an array of symbols, or would branch at each entry."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .elementwise import where
from .libraries import LOCK, casadi
from .operations import Node, ancestors, apply, real
from .symbols import FUNCTIONS, cast, each_entry, objects, traceable
from .tables import interpolate

#: Up to these sizes the formulas by cofactors are short, and about as accurate as elimination.
MOST_FOR_CRAMER = 2
MOST_FOR_COFACTORS = 3
#: A row becomes the pivot's if its entry is this many times larger. The number is arbitrary: a tie
#: counts as a kink, so it must not be a ratio that a matrix is likely to have.
PIVOT_RATIO = 1.0471


def replay_casadi(function: Any, *arguments: Any, zero_wins: bool = False) -> list[Any]:
    """Return the entries of a CasADi function's one dense result, for vectors of our symbols.

    With ``zero_wins``, zero times infinity and zero over zero are zero.
    """
    ca = casadi()
    ours = {getattr(ca, f"OP_{theirs}"): op for op, theirs in CASADI_NAMES.items()}
    derived: dict[int, Callable[..., Any]] = {
        ca.OP_ASSIGN: lambda a: a,
        ca.OP_SQ: lambda a: apply("multiply", a, a),
        ca.OP_TWICE: lambda a: apply("multiply", 2.0, a),
        ca.OP_INV: lambda a: apply("divide", 1.0, a),
        ca.OP_CONSTPOW: lambda a, b: apply("pow", a, b),
        ca.OP_IF_ELSE_ZERO: lambda a, b: apply("select", a, b, 0.0),
    }
    if zero_wins:
        derived[ca.OP_MUL] = partial(_product_with_zero_winning, {})
        derived[ca.OP_DIV] = lambda a, b: where(a == 0, 0.0, apply("divide", a, b))
    registers: dict[int, Any] = {}
    results = [0.0] * function.nnz_out(0)
    for k in range(function.n_instructions()):
        code = function.instruction_id(k)
        sources = function.instruction_input(k)
        targets = function.instruction_output(k)
        if code == ca.OP_CONST:
            registers[targets[0]] = function.instruction_constant(k)
        elif code == ca.OP_INPUT:
            registers[targets[0]] = arguments[sources[0]][sources[1]]
        elif code == ca.OP_OUTPUT:
            results[targets[1]] = registers[sources[0]]
        elif code in derived:
            registers[targets[0]] = derived[code](*(registers[i] for i in sources))
        else:
            registers[targets[0]] = apply(ours[code], *(registers[i] for i in sources))
    return results


def _product_with_zero_winning(has_pole: dict[str, bool], a: Any, b: Any) -> Any:
    """Only a factor that has a pole, or that can overflow, needs a test of the other."""
    for node in ancestors([a, b], known=has_pole):
        inherited = any(
            has_pole[operand.name] for operand in node.operands if isinstance(operand, Node)
        )
        has_pole[node.name] = inherited or node.op in ("divide", "pow", "exp", "sinh", "cosh")
    vanishes = False
    for factor, other in ((a, b), (b, a)):
        if isinstance(factor, Node) and has_pole[factor.name]:
            vanishes = vanishes | (other == 0)
    return where(vanishes, 0.0, apply("multiply", a, b))


#: The operations that CasADi has too, with its name for each.
CASADI_NAMES = {
    "add": "ADD",
    "subtract": "SUB",
    "multiply": "MUL",
    "divide": "DIV",
    "negative": "NEG",
    "less": "LT",
    "less_equal": "LE",
    "equal": "EQ",
    "not_equal": "NE",
} | {
    op: op.upper()
    for op in (
        *("and", "or", "not", "sign", "sqrt", "pow", "hypot", "fabs", "copysign", "floor", "ceil"),
        *("fmod", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh"),
        *("asinh", "acosh", "atanh", "exp", "expm1", "log", "log1p", "erf"),
    )
}


def _by_casadi(formula: Callable[..., Any], *matrices: Any) -> Any:
    """Apply CasADi's linear algebra, which has no pivots and so suits only small matrices."""
    ca = casadi()
    with LOCK:
        symbols = [ca.SX.sym("m", *M.shape) for M in matrices]
        result = ca.densify(formula(ca, *symbols))
        function = ca.Function("linear_algebra", symbols, [result])
        entries = replay_casadi(function, *(M.ravel("F") for M in matrices))
        return objects(entries).reshape(result.shape, order="F")


def _solve(a: Any, b: Any) -> Any:
    A = objects(a)
    B = objects(b)
    n = len(A)
    columns = B.reshape(len(B), -1)
    if n <= MOST_FOR_CRAMER:
        return _by_casadi(lambda ca, A, B: ca.solve(A, B), A, columns).reshape(B.shape)
    rows, _ = _eliminated(A, columns)
    X = rows[:, n:]
    for k in reversed(range(n)):
        for j in range(k + 1, n):
            X[k] = X[k] - rows[k, j] * X[j]
        X[k] = each_entry(partial(apply, "divide"), X[k], rows[k, k])
    return X.reshape(B.shape)


def _determinant(a: Any) -> Any:
    A = objects(a)
    if len(A) <= MOST_FOR_COFACTORS:
        return _by_casadi(lambda ca, A: ca.det(A), A).item()
    rows, sign = _eliminated(A, A[:, :0])
    return math.prod(rows.diagonal(), start=sign)


def _eliminated(A: Any, B: Any) -> tuple[Any, Any]:
    """Return ``[A B]`` after Gaussian elimination, and the sign of the rows' permutation.

    Only the upper triangle of ``A`` is then of use. Partial pivoting chooses between values, so it
    takes no branch.
    """
    n = len(A)
    if A.shape != (n, n):
        raise TypeError("only one square matrix at a time can be traced")
    rows = objects(each_entry(real, np.hstack([A, B])))
    sign = 1.0
    for k in range(n - 1):
        for i in range(k + 1, n):
            if isinstance(rows[i, k], Node) or rows[i, k] != 0:
                swaps = abs(rows[i, k]) > PIVOT_RATIO * abs(rows[k, k])
                rows[[k, i], k:] = each_entry(where, swaps, rows[[i, k], k:], rows[[k, i], k:])
                sign = where(swaps, -sign, sign)
        # Below a pivot of zero there are only zeros, and nothing to eliminate.
        pivot = where(rows[k, k] == 0, 1.0, rows[k, k])
        for i in range(k + 1, n):
            rows[i, k + 1 :] = rows[i, k + 1 :] - rows[i, k] / pivot * rows[k, k + 1 :]
    return rows, sign


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: Any = False) -> Any:
    x = traceable(objects(x))
    is_vector = x.ndim <= 1 or isinstance(axis, int)
    if ord in (None, "fro") or (ord == 2 and is_vector):
        return np.sqrt(np.add.reduce(x * x, axis=axis, keepdims=keepdims))
    if ord in (1, np.inf) and is_vector:
        return (np.add if ord == 1 else np.maximum).reduce(abs(x), axis=axis, keepdims=keepdims)
    raise TypeError(f"this norm of order {ord} cannot be traced")


def _array(values: Any, dtype: Any = None, *, ndmin: int = 0, **_: Any) -> Any:
    array = np.array(values, object, ndmin=ndmin)
    return array if dtype is None else cast(array, dtype)


def _as_array(values: Any, dtype: Any = None, **_: Any) -> Any:
    """Return an array itself, so that a change to the result reaches it, as in NumPy."""
    is_same = isinstance(values, np.ndarray) and (dtype is None or np.dtype(dtype) == float)
    return values if is_same else _array(values, dtype)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, **bounds: Any) -> Any:
    low = bounds.pop("min", a_min)
    high = bounds.pop("max", a_max)
    clipped = traceable(objects(a))
    clipped = clipped if low is None else np.maximum(clipped, traceable(objects(low)))
    return np.minimum(clipped, traceable(objects(np.inf if high is None else high)), **bounds)


def _round(a: Any, decimals: int = 0) -> Any:
    a = traceable(objects(a))
    scale = 10.0 ** abs(decimals)
    return np.rint(a * scale) / scale if decimals >= 0 else np.rint(a / scale) * scale


def _sinc(x: Any) -> Any:
    angle = np.pi * traceable(objects(x))
    return each_entry(where, angle == 0, 1.0, np.sin(angle) / angle)


def _polyval(p: Any, x: Any) -> Any:
    value = 0.0
    x = traceable(objects(x))
    for coefficient in objects(p):
        value = value * x + coefficient
    return value


def _is_close(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    a = traceable(objects(a))
    b = traceable(objects(b))
    return ((abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b)) | (a == b)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = each_entry(where, condition, choice, default)
    return default


def _nan_to_num(
    x: Any, copy: bool = True, nan: Any = 0.0, posinf: Any = None, neginf: Any = None
) -> Any:
    if not copy:
        raise TypeError("numpy.nan_to_num cannot be traced with copy=False")
    x = traceable(objects(x))
    largest = np.finfo(float).max
    ends = [largest if posinf is None else posinf, -largest if neginf is None else neginf]
    return _select([x != x, x == np.inf, x == -np.inf], [nan, *ends], x)


def _reduction(ufunc: Any, method: str = "reduce") -> Callable[..., Any]:
    def function(a: Any, axis: Any = None, **options: Any) -> Any:
        array = traceable(np.atleast_1d(objects(a)))
        if method == "accumulate" and axis is None:
            array = array.ravel()
            axis = 0
        return getattr(ufunc, method)(array, axis=axis, **options)

    return function


FUNCTIONS |= {
    np.array: _array,
    np.asarray: _as_array,
    np.asanyarray: _as_array,
    np.isscalar: lambda value: not isinstance(value, np.ndarray | list | tuple),
    np.where: lambda condition, a, b: each_entry(where, condition, a, b),
    np.clip: _clip,
    np.round: _round,
    np.around: _round,
    np.sinc: _sinc,
    np.isclose: _is_close,
    np.allclose: lambda *given, **options: np.all(_is_close(*given, **options)),
    np.select: _select,
    np.nan_to_num: _nan_to_num,
    np.interp: interpolate,
    np.polyval: _polyval,
    np.sum: _reduction(np.add),
    np.cumsum: _reduction(np.add, "accumulate"),
    np.mean: lambda a, *more, **options: np.mean(objects(cast(a, float)), *more, **options),
    np.max: _reduction(np.maximum),
    np.amax: _reduction(np.maximum),
    np.min: _reduction(np.minimum),
    np.amin: _reduction(np.minimum),
    np.any: _reduction(np.logical_or),
    np.all: _reduction(np.logical_and),
    np.linalg.solve: _solve,
    np.linalg.inv: lambda a: _solve(a, np.eye(len(a))),
    np.linalg.det: _determinant,
    np.linalg.norm: _norm,
}
