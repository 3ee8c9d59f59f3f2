"""A number, and an array of them, that record what is done to them.

CasADi's own symbols turn into NaN, with no error, wherever a float is asked for. These refuse.
"""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from .elementwise import ELEMENTWISE, REDUCTIONS, plus
from .operations import Node, ancestors, real, truth

#: NumPy's functions that need a form of their own for symbols; `functions` fills this in.
FUNCTIONS: dict[Any, Callable[..., Any]] = {}

_SCALARS = (Node, float, int, np.integer, np.floating, np.bool_)


class Refusal(BaseException):
    """A function does what cannot be recorded. No ``except Exception`` may swallow this."""


def as_python(value: Any) -> Any:
    """Return a value, having noted that on numbers it would be Python's own, and not NumPy's.

    That matters for conditions. Only the tracer of a user's function keeps such notes.
    """
    if not isinstance(value, Node) or not hasattr(value.program, "python_values"):
        return value
    value.program.python_values.add(value.name)
    return _as_bool_if_inspected(value)


def may_be_python_bool(value: Any) -> bool:
    """Tell whether a value is a condition on nothing but Python's own numbers.

    It cannot be known for sure, since ``x`` and ``float(x)`` are the same symbol.
    """
    if not isinstance(value, Node):
        return isinstance(value, bool)
    if not value.logical or not hasattr(value.program, "python_values"):
        return False
    return all(node.op != "input" for node in ancestors([value], value.program.python_values))


def _as_bool_if_inspected(value: Any) -> Any:
    """No symbol ``is True``. So where a function may ask, branch and give it Python's own bool."""
    is_inspected = isinstance(value, Node) and getattr(value.program, "inspects_conditions", False)
    return bool(value) if is_inspected and may_be_python_bool(value) else value


def _add(operand: Any, other: Any) -> Any:
    """NumPy adds conditions by "or", and Python counts them."""
    if not isinstance(other, _SCALARS):
        return NotImplemented
    if not (operand.logical and may_be_python_bool(other) and may_be_python_bool(operand)):
        return ELEMENTWISE["add"](operand, other)
    if all(node.data == "time" for node in ancestors([operand, other]) if node.op == "input"):
        return plus(operand, other)  # the time is always a float of Python's
    raise operand.program.refusal(
        "True + True is 2 in Python but True in NumPy. Write int(a) + int(b) to count, or a | b"
    )


def _invert(operand: Any) -> Any:
    if may_be_python_bool(operand):
        raise operand.program.refusal("~True is -2 in Python but False in NumPy. Write `not`")
    return ELEMENTWISE["invert"](operand)


def _comparison(name: str) -> Any:
    compare = _forward(name)

    def method(operand: Any, other: Any) -> Any:
        condition = compare(operand, other)
        return condition if isinstance(other, np.generic) else _as_bool_if_inspected(condition)

    return method


def _forward(name: str) -> Any:
    function = ELEMENTWISE[name]

    def method(operand: Any, other: Any) -> Any:
        if name in ("divide", "remainder", "floor_divide"):
            operand.program.before_dividing(other)
        return function(operand, other) if isinstance(other, _SCALARS) else NotImplemented

    return method


def _reflected(name: str) -> Any:
    function = ELEMENTWISE[name]

    def method(operand: Any, other: Any) -> Any:
        if name in ("divide", "remainder", "floor_divide"):
            operand.program.before_dividing(operand)
        return function(other, operand) if isinstance(other, _SCALARS) else NotImplemented

    return method


def _unary(name: str) -> Any:
    return lambda operand: ELEMENTWISE[name](operand)


class _Dispatching:
    """Takes over NumPy's functions, wherever they are called from."""

    __slots__ = ()

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        (out,) = options.pop("out", (None,))
        if any(getattr(type(argument), "in_memory", False) for argument in (*inputs, out)):
            return NotImplemented
        if has_symbols(inputs):
            result = _on_symbols(ufunc, method, list(map(objects, inputs)), options)
        else:
            result = getattr(ufunc, method)(*map(_numbers, inputs), **options)
        if out is None:
            return traceable(result)
        out[...] = result
        return out

    def __array_function__(self, function: Any, kinds: Any, arguments: Any, options: Any) -> Any:
        if any(getattr(kind, "in_memory", False) for kind in kinds):
            return NotImplemented
        return call(function, *arguments, **options)


class Symbol(Node, _Dispatching):
    """One number, or one condition."""

    __slots__ = ()
    shape = ()
    ndim = 0
    size = 1
    dtype = np.dtype(float)

    def __bool__(self) -> bool:
        return self.program.decide(truth(self))

    def __float__(self) -> NoReturn:
        raise self.program.refusal("it needs a plain number there")

    def __index__(self) -> int:
        if hasattr(self.program, "is_logging_at") and self.program.is_logging_at(self):
            return -1
        return self.__float__()

    def __getattr__(self, name: str) -> Any:
        # On an array of objects, NumPy calls a method with the function's name.
        if name in ELEMENTWISE:
            return functools.partial(ELEMENTWISE[name], self)
        if not name.startswith("_") and hasattr(np.float64, name):
            return getattr(traceable(np.array([self], object)).reshape(()), name)
        raise AttributeError(name)

    def __getitem__(self, key: Any) -> Any:
        return traceable(objects(self)[key])

    __iter__ = None

    def __format__(self, specification: str) -> str:
        return self.name

    def __round__(self, digits: int | None = None) -> Any:
        rounded = call(np.round, self, digits or 0)
        return as_python(rounded) if digits is None else rounded

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return self // other, self % other

    def __copy__(self, memo: Any = None) -> "Symbol":
        return self

    copy = __deepcopy__ = __copy__
    item = tolist = as_python
    __int__ = __complex__ = __hash__ = __float__
    __add__ = __radd__ = _add
    __sub__ = _forward("subtract")
    __rsub__ = _reflected("subtract")
    __mul__ = _forward("multiply")
    __rmul__ = _reflected("multiply")
    __truediv__ = _forward("divide")
    __rtruediv__ = _reflected("divide")
    __floordiv__ = _forward("floor_divide")
    __rfloordiv__ = _reflected("floor_divide")
    __mod__ = _forward("remainder")
    __rmod__ = _reflected("remainder")
    __pow__ = _forward("power")
    __rpow__ = _reflected("power")
    __and__ = __rand__ = _forward("bitwise_and")
    __or__ = __ror__ = _forward("bitwise_or")
    __xor__ = __rxor__ = _forward("bitwise_xor")
    __lt__ = _comparison("less")
    __le__ = _comparison("less_equal")
    __gt__ = _comparison("greater")
    __ge__ = _comparison("greater_equal")
    __eq__ = _comparison("equal")
    __ne__ = _comparison("not_equal")
    __neg__ = _unary("negative")
    __pos__ = _unary("positive")
    __abs__ = _unary("absolute")
    __invert__ = _invert


class Symbols(_Dispatching, np.ndarray):
    """An array that may hold symbols among its floats. Work on it is recorded entry by entry."""

    @property
    def program(self) -> Any:
        """The program that its symbols belong to; None if it has none."""
        return next((entry.program for entry in self.flat if isinstance(entry, Node)), None)

    def writable(self, values: Any) -> "Symbols":
        """Return a copy of some values, as an array of this kind."""
        return np.array(objects(values)).view(Symbols)

    def astype(self, dtype: Any, *_: Any, **__: Any) -> Any:
        """Do as NumPy's method, and stay able to hold symbols."""
        return cast(self, dtype)

    def round(self, decimals: int = 0) -> Any:  # type: ignore[override]
        """Do as NumPy's method."""
        return call(np.round, self, decimals)

    def item(self, *position: Any) -> Any:
        """Do as NumPy's method."""
        return as_python(super().item(*position))

    def tolist(self) -> Any:
        """Do as NumPy's method."""
        if self.ndim == 0:
            return self.item()
        return [each.tolist() if self.ndim > 1 else as_python(each) for each in self]

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(_decided(key))

    def __setitem__(self, key: Any, value: Any) -> None:
        if getattr(type(value), "in_memory", False):
            value = value.unrolled()
        elif isinstance(value, np.ndarray) and value.size == 1:
            # NumPy would keep a one-entry array whole, as an object.
            value = np.asarray(value).item()
        super().__setitem__(_decided(key), value)

    def __float__(self) -> float:
        return float(self.item())


def call(function: Any, *arguments: Any, **options: Any) -> Any:
    """Call one of NumPy's functions on anything that may hold symbols."""
    if not has_symbols((arguments, tuple(options.values()))):
        numeric = {
            key: value if key == "out" else _numbers(value) for key, value in options.items()
        }
        if function in (np.copyto, np.fill_diagonal):
            return function(*map(_unwrapped, arguments), **options)
        return traceable(function(*map(_numbers, arguments), **numeric))
    if isinstance(function, np.ufunc):
        arguments = tuple(traceable(objects(argument)) for argument in arguments)
    elif function in FUNCTIONS:
        return traceable(FUNCTIONS[function](*arguments, **options))
    else:
        arguments = tuple(map(_unwrapped, arguments))
        options = {key: _unwrapped(value) for key, value in options.items()}
    dtype = options.pop("dtype", None)
    result = function(*arguments, **options)
    if type(result) is np.ndarray and any(type(argument) is np.ndarray for argument in result.flat):
        # A symbol inside a list went in as an array of no dimensions, and has stayed one.
        result = np.frompyfunc(lambda argument: objects(argument).item(), 1, 1)(result)
    result = traceable(result)
    return result if dtype is None else cast(result, dtype)


def cast(values: Any, dtype: Any) -> Any:
    """Convert some symbols as NumPy would convert numbers."""
    kind = np.dtype(dtype)
    if kind in (np.float64, object):
        return each_entry(real, values)
    if kind == np.bool_:
        return each_entry(truth, values)
    if kind in (np.int64, np.int32):
        return each_entry(ELEMENTWISE["trunc"], values)
    if has_symbols(values):
        raise TypeError(f"a conversion to {kind} cannot be traced")
    return traceable(np.asarray(values, float).astype(kind))


def each_entry(function: Callable[..., Any], *arrays: Any) -> Any:
    """Apply a function of numbers and symbols to some arrays, which are broadcast."""
    return traceable(np.frompyfunc(function, len(arrays), 1)(*map(objects, arrays)))


def traceable(value: Any) -> Any:
    """Return an array of floats or symbols as `Symbols`, and anything else as it is."""
    if isinstance(value, np.ndarray) and value.dtype in (float, object):
        return value[()] if value.ndim == 0 else np.asarray(value, object).view(Symbols)
    return value


def has_symbols(value: Any) -> bool:
    """Tell whether there is a symbol anywhere in some nested values."""
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(has_symbols, value.flat))
    if isinstance(value, list | tuple):
        return any(map(has_symbols, value))
    return isinstance(value, Node)


def objects(value: Any) -> Any:
    """Return a plain array of objects, on which NumPy does its usual work."""
    if getattr(type(value), "in_memory", False):
        value = value.unrolled()
    # One of NumPy's scalars would hand its product with a symbol back to the ufunc, for ever.
    return np.asarray(value.item() if isinstance(value, np.generic) else value, object)


def _on_symbols(ufunc: Any, method: str, inputs: list[Any], options: dict[str, Any]) -> Any:
    name = ufunc.__name__
    if options.pop("where", True) is not True:
        raise TypeError(f"numpy.{name} cannot be traced with where=")
    if options.pop("dtype", None) not in (None, float, bool, object):
        raise TypeError(f"numpy.{name} cannot be traced with that dtype")
    if name == "matmul":
        return ufunc(*inputs, **options)
    if name not in ELEMENTWISE:
        raise TypeError(f"numpy.{name} cannot be traced")
    function = ELEMENTWISE[name]
    if method in ("reduce", "accumulate") and name in REDUCTIONS:
        function, empty = REDUCTIONS[name]
        first = truth if isinstance(empty, bool) else real
        inputs = [objects(each_entry(first, inputs[0]))]
    if method == "reduce" and options.get("axis", 0) is None:
        inputs = [inputs[0].reshape(-1, *[1] * (inputs[0].ndim - 1))]
        options["axis"] = 0
        result = np.frompyfunc(function, 2, 1).reduce(inputs[0], **options)
        return result if options.get("keepdims") else objects(result).item()
    return getattr(np.frompyfunc(function, ufunc.nin, 1), method)(*inputs, **options)


def _decided(key: Any) -> Any:
    """Turn a mask of conditions into booleans, which is a branch on each."""
    if type(key) is Symbols and all(map(_is_condition, key.flat)):
        return np.array([bool(entry) for entry in key.flat], bool).reshape(key.shape)
    return key


def _is_condition(value: Any) -> bool:
    return value.logical if isinstance(value, Node) else isinstance(value, bool)


def _unwrapped(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_unwrapped, value))
    return objects(value) if isinstance(value, _Dispatching) else value


def _numbers(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_numbers, value))
    if not isinstance(value, Symbols):
        return value
    return np.asarray(value, bool if value.size and all(map(_is_condition, value.flat)) else float)
