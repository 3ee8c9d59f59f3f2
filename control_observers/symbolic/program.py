"""Record a step, with its branches and loops. `numerics.staging` is the step's side of this."""

import enum
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from ..numerics.dense import Array
from . import functions  # noqa: F401 (importing it lets NumPy's functions take symbols)
from .elementwise import where
from .libraries import UntraceableError
from .operations import Node, apply, is_logical, real, truth
from .rolled import Rolled
from .statements import Block, Buffer, Comment, Exit, For, If, Index, Store, While
from .symbols import Symbol, Symbols, each_entry, objects

#: A program may have this many statements. Recording more would take longer than it saves.
LONGEST = 400_000
#: A term of a sum is looked for under this many additions.
DEEPEST_TERM = 8


class Form(enum.Enum):
    """What a program may contain, which depends on how it will be run."""

    GRAPH = "operations only: both sides of a branch are computed"
    EVALUATED = "branches and while loops too, for CasADi's evaluator"
    NATIVE = "counted loops too, for machine code and C"


class TooLong(UntraceableError):
    """A program has outgrown its limit."""


class Program:
    """The statements recorded so far. ``tracer`` stands in for the user's functions."""

    def __init__(self, form: Form, tracer: Any = None, longest: int = LONGEST) -> None:
        self.form = form
        self.tracer = tracer
        self._longest = longest
        self.body = self.block = Block(is_open=True)
        #: Whether a product and a sum may be rounded once. A user's own arithmetic never is.
        self.fusing = True
        self.buffers: list[Buffer] = []
        self.unsettled: WeakValueDictionary[str, Rolled] = WeakValueDictionary()
        #: The labels of each kind of signal, if the program is to be read as C. Else None.
        self.labels: Mapping[str, Sequence[str]] | None = None
        #: What the C code calls some of the nodes and buffers, by their own names.
        self.titles: dict[str, str] = {}
        self._count = 0
        self._nodes: dict[tuple[Any, ...], Node] = {}
        self._constants: dict[bytes, Buffer] = {}

    # Nodes

    def new_name(self, prefix: str) -> str:
        """Return a name that nothing else has."""
        self._count += 1
        if self._count > self._longest:
            raise TooLong(f"it takes more than {self._longest} operations")
        return f"{prefix}{self._count}"

    def node(self, op: str, operands: tuple[Any, ...], data: Any = None) -> Any:
        """Record an operation, unless its result is at hand already."""
        # As text, NaN equals itself and the two zeros differ.
        key = (
            op,
            data,
            *[operand.name if isinstance(operand, Node) else repr(operand) for operand in operands],
        )
        node = self._nodes.get(key)
        if node is None or not node.block.is_open:
            node = self._nodes[key] = self.leaf(op, data, operands)
        return node

    def leaf(
        self, op: str, data: Any = None, operands: tuple[Any, ...] = (), logical: bool = False
    ) -> Any:
        """Record a node that is like no other, such as an input; it may be a condition."""
        node = Symbol(self, op, operands, data)
        node.logical |= logical
        self.block.statements.append(node)
        return node

    def inputs(self, *shape: int) -> Any:
        """Return an array of new inputs of a graph; with no shape, one."""
        entries = [self.leaf("input") for _ in range(math.prod(shape))]
        return objects(entries).reshape(shape).view(Symbols) if shape else entries[0]

    def look_up(self, op: str, table: Array, key: Node) -> Any:
        """Record one of the operations on a table."""
        buffer = self.constant(table)
        if self.form is not Form.NATIVE:
            return self.node(op, (key,), buffer)
        if op == "entry":
            return self.load(buffer, Index.of(key))
        # Bisection, in which the steps are known beforehand and no branch is needed.
        first = 0.0
        count = len(table)
        while count > 1:
            middle = apply("add", first, count // 2)
            first = where(apply("less", key, self.load(buffer, Index.of(middle))), first, middle)
            count -= count // 2
        return first

    def name(self, stem: str, values: Any, kind: str) -> None:
        """Do as `staging.named`. A value keeps the first name that it is given."""
        if self.labels is None:
            return
        entries = objects(values)
        labels = self.labels.get(kind, ())
        for position, node in np.ndenumerate(entries):
            if not isinstance(node, Node):
                continue
            parts = [labels[k] if k < len(labels) else str(k) for k in position]
            is_result_of_branch = node.op == "load" and node.data[0].is_final
            owner = node.data[0] if is_result_of_branch else node
            self.titles.setdefault(owner.name, "_".join([stem, *parts]))

    def comment(self, text: str) -> None:
        """Do as `staging.section`."""
        if self.labels is not None:
            self.block.statements.append(Comment(text))

    def without_term(self, totals: Any, terms: Any) -> Any:
        """Return ``totals - terms``, exactly where a term is an addend of its total."""
        return each_entry(_without_term, totals, terms)

    def decide(self, condition: Node) -> bool:
        """Answer Python's ``if``, which only the tracer of a user's function can."""
        raise UntraceableError("a step branches on a symbol")

    def refusal(self, why: str) -> BaseException:
        """Return the error for something that cannot be recorded."""
        return UntraceableError(why)

    def before_dividing(self, divisor: Any) -> None:
        """Let the tracer of a user's function raise ZeroDivisionError."""

    # Memory

    def argument(self, name: str, shape: tuple[int, ...]) -> Rolled:
        """Return an array that the caller owns."""
        self.buffers.append(Buffer(name, math.prod(shape), "argument"))
        return Rolled.over(self, self.buffers[-1], shape)

    def constant(self, values: Array) -> Buffer:
        """Return a buffer that holds some numbers."""
        values = np.ascontiguousarray(values, float).ravel()
        key = values.tobytes()
        if key not in self._constants:
            self._constants[key] = Buffer(
                self.new_name("c"), len(values), "constant", values.copy()
            )
            self.buffers.append(self._constants[key])
        return self._constants[key]

    def declare(self, size: int) -> Buffer:
        """Return a new buffer, which lasts to the end of the present block."""
        self.block.statements.append(buffer := Buffer(self.new_name("m"), size))
        return buffer

    def variable(self, value: Any) -> Buffer:
        """Return a new buffer that holds one value."""
        buffer = self.declare(1)
        self.store(buffer, Index(), value)
        return buffer

    def load(self, buffer: Buffer, index: Index = Index()) -> Any:  # noqa: B008
        """Record the reading of a number."""
        if buffer.values is not None and not index.terms:
            return float(buffer.values[index.offset])
        return self.leaf("load", (buffer, index if buffer.size > 1 else Index()))

    def store(self, buffer: Buffer, index: Index, value: Any) -> None:
        """Record the writing of a number."""
        self.block.statements.append(
            Store(buffer, index if buffer.size > 1 else Index(), real(value))
        )

    def real(self, index: Any) -> Any:
        """Return an index as a number."""
        index = Index.of(index)
        return sum((self.node("count", (node,)) * step for node, step in index.terms), index.offset)

    def settle_readers_of(self, buffer: Buffer | None = None) -> None:
        """Compute the formulas that read a buffer, or by default all, before it is changed."""
        for name, array in list(self.unsettled.items()):
            if buffer is None or buffer in array.reads:
                del self.unsettled[name]
                if array.block.is_open:
                    array.settle()

    def looped(self, array: Any) -> Any:
        """Return an array on which work is recorded as loops, if this program can have them."""
        return Rolled.of(self, array) if self.form is Form.NATIVE else array

    # Control flow

    def exit_if(self, condition: Any, status: int | str) -> None:
        """Record a way out."""
        if (condition := truth(condition)) is not False:
            self.block.statements.append(Exit(condition, status))

    def loop(self, start: Any, stop: Any) -> Iterator[Any]:
        """Record the body of a ``for`` statement once, as a loop."""
        start = Index.of(start)
        stop = Index.of(stop)
        is_fixed = not (start.terms or stop.terms)
        if is_fixed and (self.form is not Form.NATIVE or stop.offset - start.offset <= 1):
            yield from range(start.offset, stop.offset)
            return
        counter = Symbol(self, "counter", (), None)
        with self._inside(Block()) as body:
            yield Index(0, ((counter, 1),))
        self.block.statements.append(For(counter, start, stop, body))

    def span(self, start: Any, stop: Any) -> Iterator[Any]:
        """Do as `loop`, for a body that may change arrays."""
        self.settle_readers_of()
        yield from self.loop(start, stop)

    def each_marked(self, marks: Any, changing: Sequence[Any]) -> Iterator[slice]:
        """Record the body of a ``for`` statement for each true mark. It may change some arrays."""
        if isinstance(changing[0], Rolled):
            marks = Rolled.of(self, marks)
            for j in self.span(0, len(marks)):
                condition = truth(marks[j])
                with self._inside(Block()) as then:
                    yield slice(j, j + 1)
                self.block.statements.append(If(condition, then, Block()))
            return
        for j, condition in enumerate(map(truth, objects(marks))):
            if not isinstance(condition, Node):
                yield from [slice(j, j + 1)] if condition else []
                continue
            before = [array.copy() for array in changing]
            # CasADi's evaluator is quicker to compute a body and drop its result than to branch.
            if self.form is not Form.NATIVE:
                yield slice(j, j + 1)
                after = [each_entry(where, condition, *pair) for pair in zip(changing, before)]
            else:
                with self._inside(Block()) as then:
                    yield slice(j, j + 1)
                after = self._join(condition, then, tuple(changing), Block(), tuple(before))
            for array, values in zip(changing, after):
                array[...] = values

    def branch(self, condition: Node, then: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
        """Record a choice between the results of two functions."""
        condition = truth(condition)
        if self.form is Form.GRAPH:
            return _map_leaves(lambda a, b: each_entry(where, condition, a, b), then(), otherwise())
        self.settle_readers_of()
        with self._inside(Block()) as first:
            a = then()
        with self._inside(Block()) as second:
            b = otherwise()
        return self._join(condition, first, a, second, b)

    def repeat(self, step: Callable[[Any], Any], state: Any, going: Callable[[Any], Any]) -> Any:
        """Record ``while going(state): state = step(state)``, and return the last state."""
        if self.form is Form.GRAPH:
            raise UntraceableError("a graph has no loops")
        self.settle_readers_of()
        slots = _map_leaves(lambda value: _Slot(self, value), state)
        _map_leaves(_Slot.write, slots, state)
        with self._inside(Block()) as head:
            condition = truth(going(_map_leaves(_Slot.read, slots)))
        with self._inside(Block()) as body:
            following = step(_map_leaves(_Slot.read, slots))
            # One part of the next state may be a view of another part of this one.
            following = _map_leaves(lambda a: a.copy() if isinstance(a, Rolled) else a, following)
            _map_leaves(_Slot.write, slots, following)
        self.block.statements.append(While(head, condition, body))
        return _map_leaves(_Slot.read, slots)

    @contextmanager
    def _inside(self, block: Block) -> Iterator[Block]:
        outer = self.block
        self.block = block
        block.is_open = True
        try:
            yield block
        finally:
            self.block = outer
            block.is_open = False

    def _join(self, condition: Node, first: Block, a: Any, second: Block, b: Any) -> Any:
        """Record an `If`, after which its blocks' results ``a`` and ``b`` are one."""
        slots = _map_leaves(lambda one, other: _Slot(self, one, other), a, b)
        for block, result in ((first, a), (second, b)):
            with self._inside(block):
                _map_leaves(_Slot.write, slots, result)
        self.block.statements.append(If(condition, first, second))
        return _map_leaves(_Slot.read, slots)


class _Slot:
    """Carries a number or an array across the edge of a block.

    Given two alternatives, it needs no memory for the entries in which they agree.
    """

    def __init__(self, program: Program, value: Any, other: Any = None) -> None:
        self._program = program
        self._shape = np.shape(value)
        self._array = None
        self._is_shared = value is other
        if isinstance(value, Rolled) or isinstance(other, Rolled):
            self._array = value if self._is_shared else Rolled.empty(program, self._shape)
            return
        entries = objects(value).ravel()
        others = objects(value if other is None else other).ravel()
        self._are_logical = [is_logical(a) and is_logical(b) for a, b in zip(entries, others)]
        self._places = [
            a if other is not None and _is_same(a, b) else program.declare(1)
            for a, b in zip(entries, others)
        ]
        for place in self._places:
            if isinstance(place, Buffer):
                place.is_final = other is not None

    def write(self, value: Any) -> None:
        if self._is_shared:
            return
        if self._array is not None:
            self._array[...] = value
            return
        for place, entry in zip(self._places, objects(value).flat):
            if isinstance(place, Buffer):
                self._program.store(place, Index(), entry)

    def read(self) -> Any:
        if self._array is not None:
            return self._array
        entries = [self._program.load(a) if isinstance(a, Buffer) else a for a in self._places]
        entries = [truth(a) if logical else a for a, logical in zip(entries, self._are_logical)]
        return objects(entries).reshape(self._shape).view(Symbols) if self._shape else entries[0]


def _without_term(total: Any, term: Any) -> Any:
    def rest(value: Any, depth: int) -> Any:
        if _is_same(value, term) or _loads_alike(value, term):
            return 0.0
        if depth == 0 or not isinstance(value, Node):
            return None
        if value.op == "multiply_add":
            others = rest(value.operands[2], depth - 1)
            if others is None:
                return None
            if _is_same(others, 0.0):
                return apply("multiply", *value.operands[:2])
            return apply(value.op, *value.operands[:2], others)
        if value.op not in ("add", "subtract"):
            return None
        a, b = value.operands
        if (others := rest(a, depth - 1)) is not None:
            return apply(value.op, others, b)
        others = rest(b, depth - 1) if value.op == "add" else None
        return None if others is None else apply("add", a, others)

    remainder = rest(total, DEEPEST_TERM)
    return apply("subtract", total, term) if remainder is None else remainder


def _loads_alike(a: Any, b: Any) -> bool:
    if not (isinstance(a, Node) and isinstance(b, Node) and a.op == b.op == "load"):
        return False
    return a.data[0] is b.data[0] and a.data[1].key == b.data[1].key


def _is_same(a: Any, b: Any) -> bool:
    return a is b or (not isinstance(a, Node) and not isinstance(b, Node) and a == b)


def _map_leaves(function: Callable[..., Any], *trees: Any) -> Any:
    """Apply a function to the corresponding numbers and arrays of some nested tuples."""
    first = trees[0]
    if first is None:
        return None
    if not isinstance(first, tuple):
        return function(*trees)
    parts = [_map_leaves(function, *branches) for branches in zip(*trees)]
    return type(first)(*parts) if hasattr(first, "_fields") else tuple(parts)
