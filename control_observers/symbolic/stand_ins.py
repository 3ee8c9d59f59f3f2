"""A private copy of a user's function, and of all that it can reach.

The copy has its own globals, closure, containers and objects, so it changes nothing of the
user's, and nothing global is patched. Its messages go nowhere. For tracing, ``np`` and ``math``
work on symbols there, and a call that could act on the world outside is refused before it is made.
"""

import builtins
import collections
import copy
import dis
import enum
import functools
import itertools
import logging
import os
import sys
import types
from collections.abc import Iterator
from typing import Any, Generic

import numpy as np

from .for_symbols import builtins_for_symbols, library_for_symbols, wired_signals
from .memory import Global, Memory
from .operations import Node
from .symbols import Symbols, traceable

#: A larger array is made read-only, not copied. A larger container copies items as they are read.
LARGEST_ARRAY = 20_000
LARGEST_CONTAINER = 200

KEEPS_SOMETHING = "it keeps something from one call to the next"

_LIBRARIES = {"numpy", "scipy", "pandas", "matplotlib", *sys.stdlib_module_names} - {"__main__"}
_STANDARD_FOLDER = os.path.dirname(copy.__file__) + os.sep
#: The libraries that only compute.
_PURE = {
    *("numpy", "scipy", "pandas", "math", "cmath", "builtins", "operator", "functools"),
    *("itertools", "bisect", "copy", "collections", "dataclasses", "typing", "enum", "numbers"),
    *("statistics", "fractions", "decimal", "contextlib", "types", "abc", "re", "datetime"),
}
_ACTING = {"open", "input", "exec", "breakpoint", "save", "savez", "savez_compressed", "savetxt"}
_PLAIN = (
    type(None),
    bool,
    int,
    float,
    complex,
    str,
    bytes,
    range,
    slice,
    np.generic,
    enum.Enum,
    Node,
)
_HANDLING = {"PUSH_EXC_INFO", "SETUP_FINALLY", "SETUP_WITH"}
_METHODS = (types.MethodType, types.BuiltinMethodType, types.MethodWrapperType)
_CACHED = type(functools.cache(abs))


class StandIns:
    """Copies each thing once, so that what was shared stays shared.

    With an ``explorer`` the copies are for symbols, and else for numbers.
    """

    def __init__(self, explorer: Any = None) -> None:
        self._explorer = explorer
        self._copies: dict[int, tuple[Any, Any]] = {}
        #: The files of the code so far copied, and whether it handles errors, or a zero divisor.
        self.files: set[str] = set()
        self.has_handlers = self.handles_division = False
        #: Whether that code could tell a symbol from True or False, as ``is`` and ``type`` do.
        self.inspects_conditions = False
        self.memory = Memory(lambda: explorer.leaf("kept"))
        #: The modules' variables that have their stand-ins, and those that a call may assign to.
        self._prepared: set[tuple[int, str]] = set()
        self._changing: dict[tuple[int, str], Global] = {}
        self.builtins = vars(builtins) | dict.fromkeys(("exit", "quit"), self._exit)
        self.builtins["print"] = _Silent()
        self.builtins["__import__"] = lambda *arguments: self(__import__(*arguments))
        if explorer:
            self.builtins |= builtins_for_symbols() | {"len": self.memory.length}
            self.builtins |= {name: self._forbidden(name) for name in _ACTING & set(vars(builtins))}

    def __call__(self, value: Any) -> Any:
        """Return the stand-in for anything that a function can reach."""
        if isinstance(value, _PLAIN):
            return value
        if id(value) not in self._copies:
            self._remember(value, value)
            self._remember(value, self._copy(value))
        return self._copies[id(value)][1]

    def _remember(self, value: Any, stand_in: Any) -> Any:
        self._copies[id(value)] = value, stand_in  # the original is kept, so that its id is too
        return stand_in

    def _watched(self, twin: Any) -> Any:
        """Return a finished copy that a call could change."""
        return self.memory.watch(twin) if self._explorer else twin

    def globals_with(self, original: dict[str, Any], name: str, may_change: bool) -> dict[str, Any]:
        """Return the copy of a module's variables, with a stand-in for one of them."""
        names = self._copy_of_globals(original)
        key = id(original), name
        is_new = key not in self._prepared
        self._prepared.add(key)
        if may_change and key not in self._changing:
            self._changing[key] = Global(names, name)
            self._watched(self._changing[key])
        if is_new and name in original:
            names[name] = self(original[name])
            if key in self._changing:  # so far it was watched with the user's own value
                self._watched(self._changing[key])
        return names

    def _copy_of_globals(self, original: dict[str, Any]) -> dict[str, Any]:
        if id(original) not in self._copies:
            self._remember(original, original | {"__builtins__": self.builtins})
        return self._copies[id(original)][1]

    def _copy(self, value: Any) -> Any:
        kind = type(value)
        if kind is types.ModuleType:
            return _Module(value, self)
        if value is sys.exit:
            return self._exit
        if _only_speaks(value):
            return _Silent()
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, list | tuple | dict | set | collections.deque | bytearray):
            return self._container(value)
        if kind is functools.partial:
            return kind(self(value.func), *self(value.args), **self(value.keywords))
        if kind is types.MethodType and not _is_library(value.__func__):
            return kind(self(value.__func__), self(value.__self__))
        if kind in _METHODS and _has_owner(value):
            return getattr(self(value.__self__), value.__name__)
        if kind in (staticmethod, classmethod):
            return kind(self(value.__func__))
        if kind is property:
            return kind(self(value.fget), self(value.fset))
        if kind is functools.cached_property:
            return kind(self(value.func))
        if kind is types.FunctionType and not _is_library(value):
            return self._function(value)
        if isinstance(value, type) and not _is_library(value):
            return self._class(value)
        if kind is _CACHED and self._explorer:
            return self(value.__wrapped__)
        if _root(value) == "numba":
            return self(getattr(value, "py_func", None) or self._forbidden(value))
        if kind is types.SimpleNamespace or not (_is_library(kind) or isinstance(value, type)):
            return self._instance(value)
        return self._of_a_library(value)

    def _array(self, array: Any) -> Any:
        if isinstance(array, Symbols):
            return self._watched(array)
        if array.size > LARGEST_ARRAY:
            view = array.view()
            view.flags.writeable = False
            return view
        if array.dtype == object:
            twin = np.frompyfunc(self, 1, 1)(array)
            return self._watched(twin) if array.ndim else twin
        is_plain = self._explorer and type(array) is np.ndarray and array.ndim
        return self._watched(traceable(array.copy()) if is_plain else array.copy())

    def _container(self, value: Any) -> Any:
        kind = type(value)
        if isinstance(value, tuple):
            items = map(self, value)
            return tuple.__new__(self(kind), items) if hasattr(kind, "_fields") else tuple(items)
        if kind in (list, dict) and len(value) > LARGEST_CONTAINER:
            twin = (_LongList if kind is list else _LongDict)(value)
            twin.stand_ins = self
            return self._watched(twin)
        twin = self._remember(value, copy.copy(value))
        if isinstance(value, dict):
            for key, item in value.items():
                twin[key] = self(item)
            if getattr(value, "__dict__", None) is value:
                twin.__dict__ = twin
        elif isinstance(value, list | collections.deque):
            twin.clear()
            twin.extend(map(self, value))
        return self._watched(twin)

    def _function(self, function: types.FunctionType) -> Any:
        original = function.__globals__
        names = self._copy_of_globals(original)
        cells = function.__closure__ or ()
        fresh = [cell for cell in cells if id(cell) not in self._copies]
        for cell in fresh:
            self._remember(cell, types.CellType())
        twin = types.FunctionType(function.__code__, names, None, None, tuple(map(self, cells)))
        self._remember(function, twin)
        for code in _codes_in(function.__code__):
            self._note(code)
            may_change = dis.opmap["STORE_GLOBAL"] in code.co_code[::2]
            # pytest's own names, in an assert that it has rewritten, are not identifiers.
            for name in filter(str.isidentifier, code.co_names):
                self.globals_with(original, name, may_change)
        for cell in fresh:
            if cell != types.CellType():
                self(cell).cell_contents = self(cell.cell_contents)
            self._watched(self(cell))
        twin.__defaults__ = self(function.__defaults__)
        twin.__kwdefaults__ = self(function.__kwdefaults__)
        vars(twin).update(self(vars(function)))
        return self._watched(twin)

    def _note(self, code: types.CodeType) -> None:
        self.files.add(code.co_filename)
        self.inspects_conditions |= _inspects_conditions(code)
        if any(dis.opname[op] in _HANDLING for op in set(code.co_code[::2])):
            self.has_handlers = True
            self.handles_division |= bool(
                {"ZeroDivisionError", "ArithmeticError"} & {*code.co_names}
            )

    def _class(self, kind: type) -> Any:
        """Return a class with copies of the methods, and of the data that its objects share."""
        if self._explorer and _root(kind) == "control" and hasattr(kind, "_compute_static_io"):
            # An interconnection fills in arrays, and compares numbers to see its signals settle.
            methods = {name: self(getattr(kind, name)) for name in ("_rhs", "_out")}
            return type(kind.__name__, (kind,), methods | {"_compute_static_io": wired_signals})
        if issubclass(kind, BaseException | enum.Enum) or _root(kind) == "control":
            return kind
        bases = tuple(self(base) if not _is_library(base) else base for base in kind.__bases__)
        try:
            twin = types.new_class(
                kind.__name__, tuple(each for each in bases if each is not Generic)
            )
        except TypeError:
            return self._forbidden(kind)
        self._remember(kind, twin)
        for name, member in vars(kind).items():
            is_slot = isinstance(member, types.MemberDescriptorType | types.GetSetDescriptorType)
            if is_slot or name in ("__del__", "__slots__", "__abstractmethods__", "_abc_impl"):
                continue
            is_bookkeeping = name.startswith("__") and not callable(member)
            setattr(twin, name, stand_in := member if is_bookkeeping else self(member))
            if isinstance(stand_in, functools.cached_property):
                stand_in.__set_name__(twin, name)
        return self._watched(twin)

    def _instance(self, value: Any) -> Any:
        kind = type(value)
        home = getattr(sys.modules.get(kind.__module__), "__file__", None) or ""
        # A copy of one of SWIG's objects, such as CasADi's, crashes the code that it wraps.
        if not self._explorer and (is_installed(home) or hasattr(kind, "__swig_destroy__")):
            return value
        try:
            twin = kind() if kind is types.SimpleNamespace else object.__new__(self(kind))
        except TypeError:  # it is compiled, so that what it does cannot be seen
            return self._forbidden(value)
        self._remember(value, twin)
        fields = dict(getattr(value, "__dict__", {}))
        for base in kind.__mro__:
            slots = (k for k, v in vars(base).items() if isinstance(v, types.MemberDescriptorType))
            fields |= {k: getattr(value, k) for k in slots if k[:2] != "__" and hasattr(value, k)}
        for name, item in fields.items():
            vars(twin)[name] = self(item)
        return self._watched(twin)

    def _of_a_library(self, value: Any) -> Any:
        root = _root(value)
        if root == "pandas" and hasattr(value, "iloc"):
            return value.copy(deep=value.size <= LARGEST_ARRAY)
        if not self._explorer:
            return value
        module = getattr(value, "__module__", None) or type(value).__module__
        if module.startswith("numpy.random") or root == "random":
            return _Forbidden(self._explorer, "it draws random numbers there")
        if root not in _PURE or getattr(value, "__name__", None) in _ACTING:
            return self._forbidden(value)
        if isinstance(value, itertools.count):
            return self._watched(_Count())
        if isinstance(value, Iterator):  # it can be neither copied nor put back
            return _Forbidden(self._explorer, KEEPS_SOMETHING)
        if isinstance(value, np.vectorize):
            return np.vectorize(self(value.pyfunc), otypes=[object])
        return library_for_symbols(value, root, self._explorer)

    def _forbidden(self, value: Any) -> Any:
        if not self._explorer:
            return value
        name = value if isinstance(value, str) else getattr(value, "__name__", type(value).__name__)
        return _Forbidden(self._explorer, f"it uses {name} there, which may do more than compute")

    def _exit(self, *status: Any) -> None:
        raise SystemExit(*status) if self._explorer else ValueError("the function exits there")


class _Module:
    """Shares its variables with the copies of the module's functions."""

    def __init__(self, module: types.ModuleType, stand_ins: StandIns) -> None:
        vars(self).update(_module=module, _stand_ins=stand_ins)

    def __getattr__(self, name: str) -> Any:
        names = self._stand_ins.globals_with(vars(self._module), name, may_change=False)
        return names[name] if name in names else self._stand_ins(getattr(self._module, name))

    def __setattr__(self, name: str, value: Any) -> None:
        self._stand_ins.globals_with(vars(self._module), name, may_change=True)[name] = value


class _Count:
    """Stands for ``itertools.count``. Where it starts is no matter, since no result may use it."""

    def __init__(self) -> None:
        self.calls = 0

    def __next__(self) -> Any:
        self.calls += 1
        return self.calls


class _LongList(list):
    stand_ins: StandIns
    copies_when_read = True

    def __getitem__(self, key: Any) -> Any:
        return self.stand_ins(super().__getitem__(key))

    def __iter__(self) -> Iterator[Any]:
        return map(self.stand_ins, super().__iter__())


class _LongDict(dict):
    stand_ins: StandIns
    copies_when_read = True

    def __getitem__(self, key: Any) -> Any:
        return self.stand_ins(super().__getitem__(key))

    def get(self, key: Any, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401


class _Silent:
    """Stands for ``print``, a logger or a warning."""

    def __call__(self, *_: Any, **__: Any) -> "_Silent":
        return self

    def __exit__(self, *_: Any) -> None:
        return None

    __getattr__ = __enter__ = __call__


class _Forbidden:
    """Stands for what a trace must not use. Only using it is refused."""

    def __init__(self, explorer: Any, why: str) -> None:
        self._explorer = explorer
        self._why = why

    def __call__(self, *_: Any, **__: Any) -> Any:
        raise self._explorer.refusal(self._why)

    __getattr__ = __getitem__ = __setitem__ = __bool__ = __iter__ = __enter__ = __call__
    __add__ = __sub__ = __mul__ = __truediv__ = __lt__ = __gt__ = __next__ = __call__


def is_installed(file: str) -> bool:
    """Tell whether a file is part of an installed package. Debian has its own name for those."""
    return "site-packages" in file or "dist-packages" in file


def _root(item: Any) -> str:
    """Return the package that a function, a class or an object's class comes from.

    A user's module that has the name of a standard one, such as ``wave``, counts as the script.
    """
    owner = item if isinstance(item, type) or hasattr(item, "__qualname__") else type(item)
    module = getattr(owner, "__module__", None) or type(item).__module__
    package = module.split(".")[0]
    root = package.lstrip("_")
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    is_elsewhere = file.endswith(".py") and not file.startswith(_STANDARD_FOLDER)
    is_namesake = is_elsewhere and root in sys.stdlib_module_names
    return "__main__" if is_namesake or package == "__main__" else root


def _is_library(item: Any) -> bool:
    return _root(item) in _LIBRARIES


def _has_owner(method: Any) -> bool:
    return not isinstance(method.__self__, types.ModuleType | type | None)


def _only_speaks(value: Any) -> bool:
    if value is print or value is sys.stdout or value is sys.stderr:
        return True
    if isinstance(value, logging.Logger | logging.LoggerAdapter):
        return True
    return callable(value) and _root(value) in ("warnings", "logging", "py_warnings")


def _inspects_conditions(code: types.CodeType) -> bool:
    """Tell whether some code asks for a type, or has an ``is`` other than ``is None``."""
    if {"type", "__class__", "is_", "is_not"} & {*code.co_names}:
        return True
    if not {dis.opmap["IS_OP"], dis.opmap["MATCH_CLASS"]} & {*code.co_code[::2]}:
        return False
    return any(
        step.opname == "MATCH_CLASS" or (step.opname == "IS_OP" and before.argrepr != "None")
        for before, step in itertools.pairwise(dis.get_instructions(code))
    )


def _codes_in(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes_in(constant)
