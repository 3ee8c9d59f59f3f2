"""Python's built-in functions and the libraries', in forms that let a symbol through."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .elementwise import ELEMENTWISE, where
from .operations import LIBM, Node, apply, real
from .symbols import as_python, call, has_symbols, may_be_python_bool, objects, traceable
from .tables import table_stand_in

_SERIES = ("Polynomial", "Chebyshev", "Legendre", "Laguerre", "Hermite", "HermiteE")
#: These are callable, and work on symbols as they are.
POLYNOMIALS = (np.poly1d, *(getattr(np.polynomial, name) for name in _SERIES))

#: The functions of `math` that raise for some numbers, and what they raise for an infinite result.
_RAISING: dict[str, type[Exception]] = {
    **dict.fromkeys(("sqrt", "log", "log2", "log10", "log1p", "fmod"), ValueError),
    **dict.fromkeys(("asin", "acos", "acosh", "atanh"), ValueError),
    **dict.fromkeys(("exp", "expm1", "sinh", "cosh", "pow"), OverflowError),
}
_MATH: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(apply, name) for name in LIBM},
    **{name: ELEMENTWISE[name] for name in ("radians", "degrees", "trunc", "exp2")},
    **{name: ELEMENTWISE[name] for name in ("isnan", "isinf", "isfinite")},
    "remainder": lambda a, b: a - b * ELEMENTWISE["rint"](a / b),
    "hypot": lambda *sides: functools.reduce(functools.partial(apply, "hypot"), sides),
    "log": lambda x, base=None: apply("log", x) / (1.0 if base is None else apply("log", base)),
}


def builtins_for_symbols() -> dict[str, Any]:
    """Return the built-in names that need another meaning."""
    return {
        "float": _Float,
        "int": _Int,
        "min": functools.partial(_extreme, min),
        "max": functools.partial(_extreme, max),
        "isinstance": lambda value, kind: isinstance(_as_a_number(value), kind),
    }


def library_for_symbols(value: Any, root: str, explorer: Any) -> Any:
    """Return the stand-in for something from the library called ``root``."""
    if value is np.float64:
        return _Float64
    if not callable(value) or isinstance(value, POLYNOMIALS):
        return value
    outside = ValueError("A value is outside the table's range.")
    if table := table_stand_in(value, lambda condition: explorer.raise_if(condition, outside)):
        return table
    if isinstance(value, type):
        return value
    if root == "math":
        return functools.partial(_math, value, explorer)
    if root == "numpy" or isinstance(value, np.ufunc):
        return _FromNumpy(value)
    return value


def wired_signals(system: Any, t: Any, x: Any, u: Any) -> tuple[Any, Any]:
    """Do as the ``_compute_static_io`` of python-control's interconnection, without a branch.

    Return the blocks' inputs; and their outputs, followed by those inputs.
    """
    external = _wired(system.input_map, u)
    inputs = external
    for _ in range(len(system.syslist) + 1):
        outputs: list[Any] = []
        states_left = traceable(objects(x))
        inputs_left = inputs.copy()
        for block in system.syslist:
            y = block._out(t, states_left[: block.nstates], inputs_left[: block.ninputs])
            outputs += [real(_scalar(entry)) for entry in objects(y).flat]
            states_left = states_left[block.nstates :]
            inputs_left = inputs_left[block.ninputs :]
        before = inputs
        inputs = _wired(system.connect_map, outputs) + external
        # The same work on the same symbols gives the very same node.
        if all(a is b or (not has_symbols([a, b]) and a == b) for a, b in zip(before, inputs)):
            return inputs, traceable(objects([*outputs, *inputs]))
    raise TypeError("its blocks may form an algebraic loop")


def _wired(gains: Any, signals: Any) -> Any:
    """Return ``gains @ signals``, which depends on no signal whose gain is zero."""
    sums = [sum((k * a for k, a in zip(row, signals) if k), 0.0) for row in gains.tolist()]
    return traceable(objects(sums))


class _FromNumpy:
    """One of NumPy's functions, which then also sees the symbols inside a list."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        options = {key: _as_a_type(value) for key, value in options.items()}
        result = call(self._function, *map(_as_a_type, arguments), **options)
        return as_python(result) if self._function is np.allclose else result

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._function, name)
        return _FromNumpy(member) if callable(member) else member


class _StandsFor(type):
    original: type

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, cls.original)

    def __eq__(cls, other: Any) -> bool:
        return other is cls or other is cls.original

    __hash__ = type.__hash__


class _Float(metaclass=_StandsFor):
    original = float
    dtype = np.dtype(float)

    def __new__(cls, value: Any = 0.0) -> Any:
        return as_python(real(_scalar(value))) if has_symbols(value) else float(value)


class _Float64(_Float):
    def __new__(cls, value: Any = 0.0) -> Any:
        return real(_scalar(value)) if has_symbols(value) else np.float64(value)


class _Int(metaclass=_StandsFor):
    original = int
    dtype = np.dtype(int)

    def __new__(cls, value: Any = 0, *base: int) -> Any:
        if has_symbols(value):
            return as_python(ELEMENTWISE["trunc"](_scalar(value)))
        return int(value, *base)


def _as_a_type(value: Any) -> Any:
    return value.original if isinstance(value, _StandsFor) else value


def _as_a_number(value: Any) -> Any:
    if may_be_python_bool(value):
        return True
    if isinstance(value, Node):
        return np.True_ if value.logical else np.float64(0)
    return value


def _scalar(value: Any) -> Any:
    return np.asarray(value).item() if isinstance(value, np.ndarray) else value


def _extreme(builtin: Any, *items: Any, **options: Any) -> Any:
    """Do as ``min`` or ``max`` without a branch. Each keeps the first unless one is beyond it."""
    items = tuple(items[0]) if len(items) == 1 else items
    if options or not has_symbols(items):
        return builtin(items, **options)
    best, *others = map(_scalar, items)
    for other in others:
        best = where(other > best if builtin is max else other < best, other, best)
    return best


def _is_close(a: Any, b: Any, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> Any:
    allowed = np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol)
    return ((abs(a - b) <= allowed) & np.isfinite(a - b)) | (a == b)


def _math(function: Any, explorer: Any, *arguments: Any, **options: Any) -> Any:
    name = function.__name__
    if name == "isclose" and has_symbols(arguments):
        return as_python(_is_close(*map(_scalar, arguments), **options))
    if name == "dist" and has_symbols(arguments):
        return as_python(_MATH["hypot"](0.0, *(a - b for a, b in zip(*arguments, strict=True))))
    if name not in _MATH or not has_symbols(arguments):
        return function(*arguments, **options)
    value = traceable(_MATH[name](*map(_scalar, arguments)))
    if name in _RAISING:
        explorer.raise_if(ELEMENTWISE["isnan"](value), ValueError("math domain error"))
        explorer.raise_if(ELEMENTWISE["isinf"](value), _RAISING[name]("math range error"))
    return as_python(value)
