"""An array in a program's memory. Work on it is recorded as loops, so its size costs no code."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .elementwise import ELEMENTWISE, REDUCTIONS, plus, where
from .operations import Node, apply
from .statements import Buffer, Index
from .symbols import Symbols, objects

#: A large product adds this many rows at a time, which saves loads and stores.
BATCH = 4

Shape = tuple[int, ...]
#: Records the reading of one entry, given an index for each axis.
Reader = Callable[[tuple[Any, ...]], Any]


class View(NamedTuple):
    """Where an array's entries are."""

    buffer: Buffer
    start: Index
    strides: Shape

    def at(self, position: tuple[Any, ...]) -> Index:
        """Return the place of one entry."""
        return sum((Index.of(i) * step for i, step in zip(position, self.strides)), self.start)


class Rolled(NDArrayOperatorsMixin):
    """Takes the part of NumPy's interface that the steps use.

    The result of elementwise work has no memory at first, so that a formula becomes one loop. The
    program has it `settle` into memory before anything that it reads could change.
    """

    in_memory = True

    def __init__(
        self, program: Any, shape: Shape, source: View | Reader, reads: set[Buffer] | None = None
    ) -> None:
        self.program = program
        self.shape = shape
        self._source = source
        self.reads = {source.buffer} if isinstance(source, View) else reads or set()
        self.block = program.block
        if not isinstance(source, View):
            program.unsettled[program.new_name("a")] = self

    @classmethod
    def over(cls, program: Any, buffer: Buffer, shape: Shape) -> "Rolled":
        """Return a whole buffer as an array, row by row."""
        strides = tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
        return cls(program, shape, View(buffer, Index(), strides))

    @classmethod
    def empty(cls, program: Any, shape: Shape) -> "Rolled":
        """Return a new array."""
        return cls.over(program, program.declare(math.prod(shape)), shape)

    @classmethod
    def of(cls, program: Any, values: Any) -> "Rolled":
        """Return any array as one in memory, which must not be changed."""
        if isinstance(values, Rolled):
            return values
        array = np.asarray(values)
        if array.dtype != object:
            return cls.over(program, program.constant(array), array.shape)
        is_symbol = np.array([isinstance(entry, Node) for entry in array.flat], bool)
        is_symbol = is_symbol.reshape(array.shape)
        numbers = np.where(is_symbol, 0.0, array).astype(float)
        if not is_symbol.any():
            return cls.of(program, numbers)
        result = cls.empty(program, array.shape)
        if is_symbol.mean() < 0.5:
            result._write(_reader(program, numbers if numbers.any() else 0.0, array.shape))
        for position in np.ndindex(array.shape):
            if is_symbol[position] or is_symbol.mean() >= 0.5:
                program.store(result.view.buffer, result.view.at(position), array[position])
        return result

    @property
    def view(self) -> View:
        """Where its entries are."""
        self.settle()
        assert isinstance(self._source, View)
        return self._source

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    @property
    def T(self) -> "Rolled":
        """The transpose."""
        return self._viewed(self.shape[::-1], self.view.start, self.view.strides[::-1])

    def __len__(self) -> int:
        return self.shape[0]

    def settle(self) -> None:
        """Give its entries memory of their own, if they have none."""
        if not isinstance(self._source, View):
            assert self.block is self.program.block, "its memory would end before it does"
            self._source = self.copy().view
            self.reads = {self._source.buffer}

    def reader(self) -> Reader:
        """Return the function that reads an entry."""
        program = self.program
        source = self._source
        if isinstance(source, View):
            return lambda position: program.load(source.buffer, source.at(position))
        return source

    def unrolled(self) -> Any:
        """Read all its entries, as `Symbols`."""
        self.settle()
        read = self.reader()
        entries = [read(position) for position in np.ndindex(self.shape)]
        return objects(entries).reshape(self.shape).view(Symbols)

    def writable(self, values: Any) -> "Rolled":
        """Return a copy of some values, as an array of this kind."""
        result = Rolled.empty(self.program, np.shape(values))
        is_zero = type(values) is np.ndarray and values.dtype == float and not values.any()
        if is_zero:
            result.ravel()._write(lambda _: 0.0)
        else:
            result._write(_reader(self.program, values, result.shape))
        return result

    def copy(self) -> "Rolled":
        """Do as NumPy's method."""
        return self.writable(self)

    def reshape(self, *shape: int) -> "Rolled":
        """Do as NumPy's method, for a shape that is given in full."""
        whole = Rolled.over(self.program, self.view.buffer, self.shape).view.strides
        view = self.view if self.view.strides == whole else self.copy().view
        strides = Rolled.over(self.program, view.buffer, shape).view.strides
        return Rolled(self.program, shape, View(view.buffer, view.start, strides))

    def ravel(self) -> "Rolled":
        """Do as NumPy's method."""
        return self.reshape(self.size)

    def diagonal(self) -> "Rolled":
        """Do as NumPy's method."""
        return self._viewed((min(self.shape),), self.view.start, (sum(self.view.strides),))

    def sum(self, axis: int | None = None) -> Any:
        """Do as NumPy's method."""
        return self._reduced("add", axis)

    def max(self, axis: int | None = None) -> Any:
        """Do as NumPy's method."""
        return self._reduced("maximum", axis)

    def any(self, axis: int | None = None) -> Any:
        """Do as NumPy's method."""
        return self._reduced("logical_or", axis)

    def argmax(self) -> Index:
        """Do as NumPy's method, for a vector."""
        program = self.program
        read = self.reader()
        best = program.variable(-math.inf)
        place = program.variable(0.0)
        for k in program.loop(0, len(self)):
            value = read((k,))
            is_better = value > program.load(best)
            program.store(place, Index(), where(is_better, program.real(k), program.load(place)))
            program.store(best, Index(), where(is_better, value, program.load(best)))
        return Index.of(program.load(place))

    def __getitem__(self, key: Any) -> Any:
        part = self._part(key)
        return part if part.shape else part.reader()(())

    def __setitem__(self, key: Any, value: Any) -> None:
        part = self._part(key)
        if isinstance(value, Rolled) and part.view.buffer in value.reads:
            if value._is_view_like(part):
                return
            value = value.copy()
        self.program.settle_readers_of(part.view.buffer)
        if isinstance(value, Symbols):
            for position, entry in np.ndenumerate(np.broadcast_to(objects(value), part.shape)):
                self.program.store(part.view.buffer, part.view.at(position), entry)
        else:
            part._write(_reader(self.program, value, part.shape))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__
        (out,) = options.pop("out", (None,))
        if name == "matmul":
            return _product(*(Rolled.of(self.program, operand) for operand in inputs))
        if method == "accumulate":
            return self._accumulated(ELEMENTWISE[name])
        assert method == "__call__" and not options
        if out is None:
            return _formula(self.program, ELEMENTWISE[name], *inputs)
        # Each entry of ``a -= b`` needs only its own old value, so no copy of ``a`` is needed.
        assert isinstance(out, Rolled) and out is inputs[0]
        self.program.settle_readers_of(out.view.buffer)
        other = inputs[1]
        if isinstance(other, Rolled) and out.view.buffer in other.reads:
            other = other.copy()
        out._write(_formula(self.program, ELEMENTWISE[name], out, other).reader())
        return out

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        if function is np.shape:
            return self.shape
        if function is np.where:
            return _formula(self.program, where, *arguments)
        assert function is np.concatenate
        return _joined(self.program, *arguments, **options)

    def _viewed(self, shape: Shape, start: Index, strides: Shape) -> "Rolled":
        return Rolled(self.program, shape, View(self.view.buffer, start, strides))

    def _is_view_like(self, other: "Rolled") -> bool:
        if not isinstance(self._source, View) or self.shape != other.shape:
            return False
        this_view = self.view
        theirs = other.view
        return (this_view.start.key, this_view.strides) == (theirs.start.key, theirs.strides)

    def _part(self, key: Any) -> "Rolled":
        keys = list(key) if isinstance(key, tuple) else [key]
        spare = [slice(None)] * (self.ndim - sum(k is not None and k is not ... for k in keys))
        keys = spare + keys[1:] if keys[0] is ... else keys + spare
        start = self.view.start
        axes = zip(self.shape, self.view.strides)
        shape = []
        strides = []
        for each in keys:
            length, stride = (1, 0) if each is None else next(axes)
            if each is None or isinstance(each, slice):
                first, count, step = _range_of(each or slice(None), length)
                start += Index.of(first) * stride
                shape.append(count)
                strides.append(stride * step)
            else:
                start += Index.of(each % length if isinstance(each, int) else each) * stride
        return self._viewed(tuple(shape), start, tuple(strides))

    def _write(self, read: Reader) -> None:
        view = self.view
        for position in _positions(self.program, self.shape):
            self.program.store(view.buffer, view.at(position), read(position))

    def _reduced(self, name: str, axis: int | None) -> Any:
        program = self.program
        read = self.reader()
        (step, empty) = REDUCTIONS[name]

        def total(shape: Shape, entry: Reader) -> Any:
            so_far = program.variable(empty)
            for position in _positions(program, shape):
                program.store(so_far, Index(), step(program.load(so_far), entry(position)))
            return program.load(so_far)

        if axis is None or self.ndim == 1:
            return total(self.shape, read)
        result = Rolled.empty(program, (self.shape[1 - axis],))
        if axis == 1:
            result._write(lambda row: total(self.shape[1:], lambda k: read((*row, *k))))
            return result
        result._write(lambda _: empty)
        for i in program.loop(0, len(self)):
            result._write(lambda j, i=i: step(result[j], read((i, *j))))  # type: ignore[misc]
        return result

    def _accumulated(self, step: Callable[..., Any]) -> "Rolled":
        result = self.copy()
        for k in self.program.loop(0, len(self) - 1):
            result[k + 1] = step(result[k], result[k + 1])
        return result


def _range_of(part: slice, length: int) -> tuple[Any, int, int]:
    """Return the start, the count and the step of a slice, which may move with a loop."""
    if isinstance(part.start, Index):
        return part.start, part.stop.offset - part.start.offset, 1
    indices = range(length)[part]
    return indices.start, len(indices), indices.step


def _positions(program: Any, shape: Shape) -> Iterator[tuple[Any, ...]]:
    if not shape:
        yield ()
        return
    for first in program.loop(0, shape[0]):
        for rest in _positions(program, shape[1:]):
            yield first, *rest


def _reader(program: Any, value: Any, shape: Shape) -> Reader:
    """Return the reader of a value that is broadcast to a shape."""
    if not np.shape(value):
        scalar = value.item() if isinstance(value, np.ndarray | np.generic) else value
        return lambda position: scalar
    array = Rolled.of(program, value)
    if array.size < math.prod(shape):
        array.settle()
    read = array.reader()
    array_shape = array.shape
    return lambda position: read(
        tuple(
            0 if length == 1 else i for i, length in zip(position[-len(array_shape) :], array_shape)
        )
    )


def _formula(program: Any, function: Callable[..., Any], *operands: Any) -> Rolled:
    operands = tuple(
        Rolled.of(program, operand) if np.shape(operand) else operand for operand in operands
    )
    shape = np.broadcast_shapes(*map(np.shape, operands))
    readers = [_reader(program, operand, shape) for operand in operands]
    reads = set().union(*(operand.reads for operand in operands if isinstance(operand, Rolled)))
    return Rolled(program, shape, lambda at: function(*(read(at) for read in readers)), reads)


def _joined(program: Any, arrays: Any, axis: int = 0) -> Rolled:
    shape = list(arrays[0].shape)
    shape[axis] = sum(each.shape[axis] for each in arrays)
    result = Rolled.empty(program, tuple(shape))
    start = 0
    for each in arrays:
        part = result._part((slice(None),) * axis + (slice(start, start + each.shape[axis]),))
        is_zero = type(each) is np.ndarray and not each.any()
        part._write(_reader(program, 0.0 if is_zero else each, part.shape))
        start += each.shape[axis]
    return result


def _product(A: Rolled, B: Rolled) -> Any:
    """Return ``A @ B``, with the innermost loop along memory so that it can be vectorised."""
    program = A.program
    if A.ndim == B.ndim == 1:
        return (A * B).sum()
    left = A if A.ndim == 2 else A[None]
    right = B if B.ndim == 2 else B[:, None]
    left.settle()
    right.settle()
    result = Rolled.empty(program, (len(left), right.shape[1]))
    inner, width = right.shape
    batch = BATCH if min(inner, width) >= 2 * BATCH else 1
    if batch > 1 and right.view.strides[1] != 1:
        right = right.copy()

    def add_rows(i: Any, ks: list[Any]) -> None:
        factors = [left[i, k] for k in ks]
        for j in program.loop(0, width):
            total = result[i, j]
            for factor, k in zip(factors, ks):
                total = plus(total, apply("multiply", factor, right[k, j]))
            result[i, j] = total

    for i in program.loop(0, len(left)):
        if right.view.strides[1] != 1 or width == 1:
            for j in program.loop(0, width):
                result[i, j] = (left[i] * right[:, j]).sum()
            continue
        result[i] = 0.0
        for k in program.loop(0, inner // batch):
            add_rows(i, [k * batch + offset for offset in range(batch)])
        if inner % batch:
            add_rows(i, list(range(inner - inner % batch, inner)))
    return result[0 if A.ndim == 1 else slice(None), 0 if B.ndim == 1 else slice(None)]
