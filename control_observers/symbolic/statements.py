"""What a program is made of, besides its nodes: memory, stores, branches and loops."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from ..numerics.dense import Array
from .operations import Node


@dataclass(eq=False)
class Buffer:
    """Some numbers in memory. As a statement, it declares a local one."""

    name: str
    size: int
    kind: str = "local"  #: or "constant", or "argument" if the caller owns it
    values: Array | None = None  #: those of a constant
    columns: int = 0  #: if C declares it as a matrix, the length of a row
    is_final: bool = False  #: whether it keeps its value once the branch that sets it has ended


@dataclass(frozen=True, eq=False)
class Index:
    """A position in a buffer: an offset, plus multiples of some integer nodes."""

    offset: int = 0
    terms: tuple[tuple[Node, int], ...] = ()

    @classmethod
    def of(cls, value: Any) -> "Index":
        """Return an integer, or a symbol for a whole number, as an index."""
        if isinstance(value, Node):
            return cls(0, ((value.program.node("integer", (value,)), 1),))
        return value if isinstance(value, Index) else cls(int(value))

    def __add__(self, other: Any) -> "Index":
        other = Index.of(other)
        return Index(self.offset + other.offset, self.terms + other.terms)

    def __mul__(self, factor: int) -> "Index":
        terms = tuple((node, stride * factor) for node, stride in self.terms if factor)
        return Index(self.offset * factor, terms)

    def __rsub__(self, other: int) -> "Index":
        return self * -1 + other

    def __divmod__(self, columns: int) -> tuple["Index", "Index"]:
        """Return the row and the column, for a position that moves along the axes of a matrix."""
        down = tuple((node, step // columns) for node, step in self.terms if step // columns)
        along = tuple((node, step % columns) for node, step in self.terms if step % columns)
        return Index(self.offset // columns, down), Index(self.offset % columns, along)

    __radd__ = __add__

    @property
    def nodes(self) -> list[Node]:
        """The nodes that it depends on."""
        return [node for node, _ in self.terms]

    @property
    def key(self) -> tuple[Any, ...]:
        """What equal indices have in common."""
        return self.offset, *((node.name, stride) for node, stride in self.terms)


@dataclass(eq=False)
class Block:
    """Statements in order. Its nodes can be used only while it is being recorded."""

    statements: list[Any] = field(default_factory=list)
    is_open: bool = False


@dataclass(eq=False)
class Store:
    """``buffer[index] = value``."""

    buffer: Buffer
    index: Index
    value: Any


@dataclass(eq=False)
class Comment:
    """Says what the statements that follow do."""

    text: str


@dataclass(eq=False)
class Exit:
    """Leave the program with a status other than 0, if the condition holds."""

    condition: Any
    status: int | str  #: in C, it may be a name


@dataclass(eq=False)
class If:
    """Run one of two blocks."""

    condition: Node
    then: Block
    otherwise: Block


@dataclass(eq=False)
class For:
    """Run the body with the counter going from ``start`` to just short of ``stop``."""

    counter: Node
    start: Index
    stop: Index
    body: Block


@dataclass(eq=False)
class While:
    """Run the head, and then the body if the head's condition holds; and so on."""

    head: Block
    condition: Any
    body: Block


def blocks_of(statement: Any) -> tuple[Block, ...]:
    """Return the blocks inside a statement."""
    if isinstance(statement, If):
        return statement.then, statement.otherwise
    if isinstance(statement, While):
        return statement.head, statement.body
    return (statement.body,) if isinstance(statement, For) else ()


def needs_of(statement: Any) -> list[Any]:
    """Return the values that a statement reads, constants among them."""
    if isinstance(statement, Node):
        return statement.data[1].nodes if statement.op == "load" else list(statement.operands)
    if isinstance(statement, Store):
        return [statement.value, *statement.index.nodes]
    if isinstance(statement, For):
        return statement.start.nodes + statement.stop.nodes
    return [] if isinstance(statement, Buffer | Comment) else [statement.condition]


def walk(block: Block) -> Iterator[Any]:
    """Yield every statement of a block, at any depth."""
    for statement in block.statements:
        yield statement
        if not isinstance(statement, Node):
            for inner in blocks_of(statement):
                yield from walk(inner)


def remove_dead_code(body: Block) -> None:
    """Keep only the statements that the arguments or the status depend on."""
    owners: dict[int, Any] = {}
    stores: dict[Buffer, list[Store]] = {}
    waiting: list[Any] = []
    for statement in walk(body):
        if isinstance(statement, Node):
            continue
        for block in blocks_of(statement):
            owners.update((id(inner), statement) for inner in block.statements)
        if isinstance(statement, Store):
            stores.setdefault(statement.buffer, []).append(statement)
        if isinstance(statement, Exit) or _is_argument(statement):
            waiting.append(statement)
    needed: set[int] = set()
    while waiting:
        statement = waiting.pop()
        if id(statement) in needed or statement is None or isinstance(statement, float | bool):
            continue
        needed.add(id(statement))
        waiting += needs_of(statement)
        waiting.append(owners.get(id(statement)))
        if isinstance(statement, Node) and statement.op == "load":
            waiting += [statement.data[0], *stores.pop(statement.data[0], [])]
    _prune(body, needed)


def shared_memory(block: Block, free: tuple[Buffer, ...] = ()) -> dict[Buffer, Buffer]:
    """Return, for local arrays, an earlier one that is no longer needed and can serve for each."""
    last_uses: dict[Buffer, int] = {}
    for k, outer in enumerate(block.statements):
        for each in walk(Block([outer])):
            if isinstance(each, Store):
                last_uses[each.buffer] = k
            elif isinstance(each, Node) and each.op == "load":
                last_uses[each.data[0]] = k
    hosts: dict[Buffer, Buffer] = {}
    spare = list(free)
    local = list[Buffer]()
    for k, statement in enumerate(block.statements):
        if isinstance(statement, Buffer) and statement.size > 1:
            local.append(statement)
            if fitting := [each for each in spare if each.size >= statement.size]:
                hosts[statement] = min(fitting, key=lambda each: each.size)
                spare.remove(hosts[statement])
        elif not isinstance(statement, Node):
            for inner in blocks_of(statement):
                hosts |= shared_memory(inner, tuple(spare))
        spare += [hosts.get(each, each) for each in local if last_uses.get(each) == k]
    return hosts


def packed_memory(
    block: Block, hosts: dict[Buffer, Buffer], start: int = 0
) -> tuple[dict[Buffer, int], int]:
    """Return where in one array each local array that has no host starts, and where they end."""
    offsets: dict[Buffer, int] = {}
    end = start
    for statement in block.statements:
        if isinstance(statement, Buffer) and statement.size > 1 and statement not in hosts:
            offsets[statement] = start
            start += statement.size
        elif not isinstance(statement, Node):
            for inner in blocks_of(statement):
                inner_offsets, inner_end = packed_memory(inner, hosts, start)
                offsets |= inner_offsets
                end = max(end, inner_end)
    return offsets, max(start, end)


def _is_argument(statement: Any) -> bool:
    return isinstance(statement, Store) and statement.buffer.kind == "argument"


def _prune(block: Block, needed: set[int]) -> None:
    block.statements = [
        each for each in block.statements if id(each) in needed or isinstance(each, Comment)
    ]
    for statement in block.statements:
        if not isinstance(statement, Node):
            for inner in blocks_of(statement):
                _prune(inner, needed)
