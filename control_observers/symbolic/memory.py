"""What a call leaves behind in the private copy of a user's function.

The tracer starts again from each `State` that calls can leave, and the results must not change.
So that the states are few, a symbol for "any number" stands for a value that came from a call's
arguments, and for one that goes on changing, such as a counter.
"""

import collections
import enum
import itertools
import operator
import types
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .operations import Node, truth

#: The entries of a sequence, or the items or attributes of anything else.
Contents = list[Any] | dict[Any, Any]

_NUMBERS = (int, float, np.integer, np.floating)
_CONSTANTS = (*_NUMBERS, type(None), complex, str, bytes, frozenset, np.generic, enum.Enum)
_CHANGEABLE = (list, dict, set, bytearray, collections.deque, np.ndarray, types.SimpleNamespace)
_ABSENT = object()


@dataclass
class State:
    """How the copy differs from the user's own. Each dict is by an object's ``id``."""

    contents: dict[int, tuple[Any, Contents]] = field(default_factory=dict)
    #: A symbol for the length of each sequence that grows or shifts.
    lengths: dict[int, Any] = field(default_factory=dict)
    #: Two states with the same differences are the same.
    differences: set[Hashable] = field(default_factory=set)


@dataclass
class Global:
    """One variable among the ``names`` of a module."""

    names: dict[str, Any]
    name: str


class Memory:
    """All that a function could change. ``new_symbol`` returns a symbol for any number.

    A *place* is the ``id`` of a watched object, or a pair of a place and a key within it.
    """

    def __init__(self, new_symbol: Callable[[], Any]) -> None:
        self._symbols: dict[Hashable, Any] = collections.defaultdict(new_symbol)
        self._watched: dict[int, tuple[Any, Contents]] = {}
        self._as_made: dict[Hashable, Contents] = {}
        self._after_one_call: dict[Hashable, set[Any]] = collections.defaultdict(set)
        self._unsettled: set[Hashable] = set()
        self._is_first_call = True
        self._start = State()

    def watch(self, thing: Any) -> Any:
        """Note what something holds before any call, and return it."""
        self._watched[id(thing)] = thing, _contents(thing)
        return thing

    def restore(self, state: State) -> None:
        """Put everything as it is in a state."""
        self._start = state
        for thing, contents in (self._watched | state.contents).values():
            if not _is_same(_contents(thing), contents):
                _refill(thing, contents)

    def length(self, thing: Any) -> Any:
        """Do as ``len``, but with a symbol for a sequence that may have any length by now."""
        return self._start.lengths.get(id(thing), len(thing))

    def state(self, is_first_call: bool) -> State:
        """Return the state that a call has left."""
        self._is_first_call = is_first_call
        state = State()
        for place, (thing, before) in self._watched.items():
            if not _is_same(_contents(thing), before):
                self._note(thing, before, place, state)
        return state

    def _note(self, thing: Any, before: Contents, place: Hashable, state: State) -> None:
        """Add to a state how an object differs from what it was."""
        contents = _contents(thing)
        state.contents[id(thing)] = thing, contents
        changed = _changed_keys(before, contents)
        if isinstance(contents, list) and self._goes_on_changing((place, "positions"), changed):
            # It is a log or a delay line, so in time any entry may be anything.
            contents[:] = [self._symbols[place, "entry"]] * len(contents)
            state.lengths[id(thing)] = self._symbols[place, "length"]
            state.differences.add((place, "any entries"))
            return
        keys = contents.keys() if isinstance(contents, dict) else range(len(contents))
        state.differences |= {((place, key), "absent") for key in changed if key not in keys}
        present = [key for key in changed if key in keys]
        # What a call made may hold symbols anywhere, even where it is like the first one made.
        for key in present if id(thing) in self._watched else list(keys):
            value = contents[key]
            if key not in changed and isinstance(value, _CONSTANTS):
                continue
            if hasattr(type(thing), "copies_when_read") and not isinstance(value, _CONSTANTS):
                value = self._symbols[place, key]  # it may be the user's own, so do not go in
            contents[key] = self._later(value, (place, key), state)

    def _later(self, value: Any, place: Hashable, state: State) -> Any:
        """Return a value as a later call will find it, and add it to the state."""
        is_number = isinstance(value, _NUMBERS) and not isinstance(value, bool | enum.Enum)
        is_counting = is_number and self._goes_on_changing(place, {repr(value)})
        is_generator = isinstance(value, Iterator) and not self._is_object(value)
        if is_counting or is_generator or isinstance(value, Node):
            state.differences.add((place, "any number"))
            symbol = self._symbols[place]
            return truth(symbol) if isinstance(value, Node) and value.logical else symbol
        if isinstance(value, _CONSTANTS):
            state.differences.add((place, repr(value)))
            return value
        if id(value) in self._watched:
            state.differences.add((place, id(value)))
            return value
        state.differences.add((place, type(value).__name__))
        if isinstance(value, tuple):
            items = [self._later(item, (place, k), state) for k, item in enumerate(value)]
            return tuple.__new__(type(value), items)
        if isinstance(value, types.FunctionType) and self._is_in_the_copy(value):
            self._later(value.__closure__, (place, "closure"), state)
        is_changeable = isinstance(value, (*_CHANGEABLE, types.CellType)) or self._is_object(value)
        is_read_only = isinstance(value, np.ndarray) and not value.flags.writeable
        if is_changeable and not is_read_only and id(value) not in state.contents:
            # A call made this object, so it is compared with the first that was made for the place.
            contents = _contents(value)
            made = (place, type(contents))
            self._note(value, self._as_made.setdefault(made, contents), made, state)
        return value

    def _is_object(self, value: Any) -> bool:
        """Tell whether a value is of one of the user's classes."""
        return id(type(value)) in self._watched

    def _is_in_the_copy(self, function: Any) -> bool:
        """Tell whether a function was made by the copy, which has `length` for its ``len``."""
        return function.__builtins__.get("len") == self.length

    def _goes_on_changing(self, place: Hashable, seen: set[Any]) -> bool:
        """Tell whether later calls have left anything at a place that no first call leaves."""
        if self._is_first_call:
            self._after_one_call[place] |= seen
        elif not seen <= self._after_one_call[place]:
            self._unsettled.add(place)
        return place in self._unsettled


def _contents(thing: Any) -> Contents:
    """Return what an object holds. What cannot hold a symbol is given as one constant."""
    if isinstance(thing, dict):
        return dict(dict.items(thing))
    if isinstance(thing, list):
        return list.copy(thing)
    if isinstance(thing, collections.deque):
        return list(thing)
    if isinstance(thing, np.ndarray) and thing.dtype == object:
        return np.asarray(thing).ravel().tolist()
    if isinstance(thing, np.ndarray):
        return {"all": thing.tobytes()}
    if isinstance(thing, set | bytearray):
        return {"all": frozenset(thing) if isinstance(thing, set) else bytes(thing)}
    if isinstance(thing, types.CellType):
        try:
            return {"value": thing.cell_contents}
        except ValueError:  # the variable has no value yet
            return {}
    if isinstance(thing, Global):
        return {thing.name: thing.names[thing.name]} if thing.name in thing.names else {}
    return dict(vars(thing))


def _refill(thing: Any, contents: Any) -> None:
    """Undo whatever was done to an object since `_contents` gave these."""
    if isinstance(thing, dict):
        thing.clear()
        for key, value in contents.items():
            thing[key] = value
    elif isinstance(thing, list | collections.deque):
        thing.clear()
        thing.extend(contents)
    elif isinstance(thing, np.ndarray) and thing.dtype == object:
        np.asarray(thing)[...] = np.fromiter(contents, object).reshape(thing.shape)
    elif isinstance(thing, np.ndarray):
        thing[...] = np.frombuffer(contents["all"], thing.dtype).reshape(thing.shape)
    elif isinstance(thing, set | bytearray):
        type(thing).__init__(thing, contents["all"])  # type: ignore[arg-type]
    elif isinstance(thing, types.CellType):
        thing.cell_contents = contents.get("value")
        if not contents:
            del thing.cell_contents
    elif isinstance(thing, Global):
        thing.names.pop(thing.name, None)
        thing.names.update(contents)
    elif isinstance(thing, type):
        for name in vars(thing).keys() - contents.keys():
            delattr(thing, name)
        for name, value in contents.items():
            if vars(thing).get(name, _ABSENT) is not value:
                setattr(thing, name, value)
    else:
        _refill(vars(thing), contents)


def _changed_keys(old: Any, new: Any) -> set[Any]:
    """Return the keys or positions at which two contents differ, or that only one of them has."""
    if isinstance(old, dict):
        return {k for k in old | new if not _is_equal(old.get(k, _ABSENT), new.get(k, _ABSENT))}
    replaced = itertools.compress(itertools.count(), map(operator.is_not, old, new))
    unpaired = range(*sorted([len(old), len(new)]))
    return {*unpaired, *(k for k in replaced if not _is_equal(old[k], new[k]))}


def _is_same(a: Any, b: Any) -> bool:
    """Tell whether two contents are the same, without the ``==`` that a symbol would record."""
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(map(_is_equal, a.values(), map(b.get, a)))
    return len(a) == len(b) and all(map(operator.is_, a, b))


def _is_equal(a: Any, b: Any) -> bool:
    return a is b or (type(a) is type(b) and isinstance(a, _CONSTANTS) and a == b)
