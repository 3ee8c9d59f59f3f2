"""Print a program as the body of a C function, which is C++ too."""

import math
import re
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

from ...numerics.dense import Array
from ..operations import LIBM, Node
from ..program import Program
from ..statements import (
    Block,
    Buffer,
    Comment,
    Exit,
    For,
    If,
    Index,
    Store,
    blocks_of,
    needs_of,
    packed_memory,
    shared_memory,
    walk,
)

#: A value that is used once is written where it is used, unless its text is longer than this.
LONGEST_INLINE = 60
#: A line is broken before an operator if it would be longer than this.
LONGEST_LINE = 100

# How tightly C's operators bind, from the loosest.
CHOICE, LOGIC, COMPARISON, SUM, PRODUCT, UNARY, PRIMARY = range(7)
#: Each comparison, and the one that says the same of its operands in the other order.
_COMPARISONS = {
    "less": ("<", ">"),
    "less_equal": ("<=", ">="),
    "equal": ("==", "=="),
    "not_equal": ("!=", "!="),
}

#: What avr-libc lacks, in terms of what it has and to the accuracy of its 32 bits. The first two
#: are Kahan's formulas, and erf is formulas 7.1.5 and 7.1.26 of Abramowitz and Stegun.
_ON_AVR = {
    "log1p": "R v = 1 + a; return v == 1 || v - v != 0 ? a : log(v) * (a / (v - 1));",
    "expm1": "R v = exp(a), w = v - 1; return v == 1 ? a : w == -1 || w == v ? w : w * a / log(v);",
    "log2": "return log(a) / log(2);",
    "asinh": "R v = fabs(a); return copysign($log1p(v + v * (v / (1 + hypot(1, v)))), a);",
    "acosh": "return $log1p(a - 1 + sqrt(a - 1) * sqrt(a + 1));",
    "atanh": "return ($log1p(a) - $log1p(-a)) / 2;",
    "erf": (
        "R v = a * a, w = 1 - v / 3 * (1 - v * 0.3f * (1 - v / 4.2f * (1 - v * 7 / 36)));\n"
        "    if (v < 0.16f) return 1.128379167f * a * w;\n"
        "    v = 1 / (1 + 0.3275911f * fabs(a)), w = -1.453152027f + v * 1.061405429f;\n"
        "    w = v * (0.254829592f + v * (-0.284496736f + v * (1.421413741f + v * w)));\n"
        "    return copysign(1 - w * exp(-a * a), a);"
    ),
}


class _Text(NamedTuple):
    """An expression, and how tightly its outermost operator binds."""

    text: str
    binding: int = PRIMARY

    def within(self, binding: int) -> str:
        """Return it as an operand that must bind at least so tightly."""
        return self.text if self.binding >= binding else f"({self.text})"


class Printer:
    """Prints the functions of one source file, in which every file-level name has a ``prefix``.

    ``number`` writes a finite constant, and ``array`` defines a table and returns its name.
    With ``own_fabs``, code that calls nothing else needs no library. A compiler fuses the first of
    two products with their sum; with ``product_first``, that is the one that was recorded so.
    """

    def __init__(
        self,
        prefix: str,
        real: str,
        number: Callable[[float], str],
        array: Callable[[Array], str],
        own_fabs: bool = False,
        longest_inline: int = LONGEST_INLINE,
        product_first: bool = False,
    ) -> None:
        self._prefix = prefix
        self._real = real
        self._number = number
        self._array = array
        self._suffix = "f" if real == "float" else ""
        self._helpers: set[str] = set()
        self._own_fabs = own_fabs
        self._longest_inline = longest_inline
        self._product_first = product_first
        self.uses_libm = False

    def body(self, program: Program, integers: tuple[str, ...] = (), work: str = "") -> str:
        """Return the statements. An argument's name is its C expression; some may be of ints.

        With ``work``, the local arrays are parts of one, which the macro of that name declares,
        and the code needs string.h.
        """
        statements = list(walk(program.body))
        needs = (node for statement in statements for node in needs_of(statement))
        self._uses = Counter(node.name for node in needs if isinstance(node, Node))
        self._written = {
            statement.buffer for statement in statements if isinstance(statement, Store)
        }
        self._integers = integers
        self._titles = self._distinct_titles(program, statements)
        self._inlined = dict[str, _Text]()
        self._lines = list[str]()
        self._comment: str | None = None
        self._hosts = shared_memory(program.body)
        self._offsets, size = packed_memory(program.body, self._hosts) if work else ({}, 0)
        if size:
            self._line(1, f"{work}({size});")
        self._block(program.body, 1)
        return "".join(self._lines)

    def helpers(self) -> str:
        """Return the definitions that the bodies so far need."""
        real = self._real
        prefix = self._prefix
        text = ""
        if "sign" in self._helpers:
            text += f"\nstatic {real} {prefix}_sign({real} a)\n{{\n"
            text += "    return a > 0 ? 1 : a < 0 ? -1 : a;\n}\n"
        if "fabs" in self._helpers:
            text += "\n#ifdef __GNUC__ /* either way, no library is needed */\n"
            text += f"#define {prefix}_fabs __builtin_fabs{self._suffix}\n#else\n"
            text += f"static {real} {prefix}_fabs({real} a) {{ return a < 0 ? -a : a; }}\n#endif\n"
        needed = self._helpers & set(_ON_AVR)
        if not needed:
            return text
        if needed & {"asinh", "acosh", "atanh"}:
            needed.add("log1p")
        text += "\n#ifdef __AVR__ /* its C library lacks these */\n"
        for op in filter(needed.__contains__, _ON_AVR):
            formula = _ON_AVR[op].replace("R ", f"{real} ").replace("$", f"{prefix}_")
            text += f"static {real} {prefix}_{op}({real} a)\n{{\n    {formula}\n}}\n"
        text += "#else\n"
        text += "".join(f"#define {prefix}_{op} {op}{self._suffix}\n" for op in sorted(needed))
        return text + "#endif\n"

    def _distinct_titles(self, program: Program, statements: list[Any]) -> dict[str, str]:
        """Return the names of signals, of which none hides another or a file-level name."""
        titles: dict[str, str] = {}
        taken: set[str] = set()
        for statement in statements:
            if not (isinstance(statement, Node | Buffer) and statement.name in program.titles):
                continue
            stem = program.titles[statement.name]
            if stem.startswith((f"{self._prefix}_", f"{self._prefix.upper()}_")):
                stem = f"my{stem}"
            title = stem
            count = 1
            while title in taken:
                count += 1
                title = f"{stem}_{count}"
            taken.add(title)
            titles[statement.name] = title
        return titles

    def _block(self, block: Block, depth: int) -> None:
        # Moved into a loop, a value would be computed at every pass.
        needs = (node for statement in block.statements for node in needs_of(statement))
        used_here = {node.name for node in needs if isinstance(node, Node)}
        # In a loop's body that ends with its only store, a load can move down to its use too.
        is_formula = all(isinstance(statement, Node) for statement in block.statements[:-1])
        is_formula = is_formula and not any(map(blocks_of, block.statements[-1:]))
        for statement in block.statements:
            if isinstance(statement, Node):
                is_used_once = statement.name in used_here and self._uses[statement.name] == 1
                self._node(statement, depth, is_used_once, is_formula)
            elif isinstance(statement, Comment):
                self._comment = statement.text
            elif isinstance(statement, Buffer):
                size = "" if statement.size == 1 else f"[{statement.size}]"
                if statement in self._offsets:
                    place = f"work + {self._offsets[statement]}"
                    self._line(depth, f"{self._real} *const {statement.name} = {place};")
                elif statement not in self._hosts:
                    self._line(depth, f"{self._real} {self._name(statement)}{size};")
            elif isinstance(statement, Store):
                self._store(statement, depth)
            elif isinstance(statement, Exit):
                condition = self._value(statement.condition).text
                self._line(depth, f"if ({condition}) return {statement.status};")
            elif isinstance(statement, For) and (call := self._as_library_call(statement)):
                self._line(depth, call)
            else:
                self._control(statement, depth)
        self._comment = None

    def _store(self, store: Store, depth: int) -> None:
        value = self._value(store.value)
        text = value.text
        if store.buffer.name in self._integers and isinstance(store.value, Node):
            is_condition = store.value.op == "real" and store.value.name in self._inlined
            text = f"(int){value.within(UNARY)}"
            text = self._value(store.value.operands[0]).text if is_condition else text
        elif store.buffer.name in self._integers:
            text = str(int(store.value))
        self._line(depth, f"{self._place(store.buffer, store.index)} = {text};")

    def _control(self, statement: Any, depth: int) -> None:
        if isinstance(statement, If):
            self._line(depth, f"if ({self._value(statement.condition).text}) {{")
            self._block(statement.then, depth + 1)
            if not all(isinstance(each, Comment) for each in statement.otherwise.statements):
                self._line(depth, "} else {")
                self._block(statement.otherwise, depth + 1)
        elif isinstance(statement, For):
            k = self._titles[statement.counter.name] = f"i{depth}"
            start = statement.start
            stop = statement.stop
            bounds = f"int {k} = {self._index(start)}; {k} < {self._index(stop)}"
            self._line(depth, f"for ({bounds}; {k}++) {{")
            self._block(statement.body, depth + 1)
        else:
            self._line(depth, "for (;;) {")
            self._block(statement.head, depth + 1)
            self._line(depth + 1, f"if (!{self._value(statement.condition).within(UNARY)}) break;")
            self._block(statement.body, depth + 1)
        self._line(depth, "}")

    def _as_library_call(self, loop: For) -> str | None:
        """Return a loop that only clears or copies part of ``work`` as a call, which is shorter."""
        *loads, store = loop.body.statements
        if not isinstance(store, Store) or loop.start.key != (0,) or loop.stop.terms:
            return None
        size = f"{loop.stop.offset} * sizeof({self._real})"

        def start_of(buffer: Buffer, index: Index) -> str | None:
            others = tuple(term for term in index.terms if term[0] is not loop.counter)
            steps = [step for node, step in index.terms if node is loop.counter]
            is_run = steps == [1] and buffer.name not in self._integers
            return f"&{self._place(buffer, Index(index.offset, others))}" if is_run else None

        is_work = self._hosts.get(store.buffer, store.buffer) in self._offsets
        target = start_of(store.buffer, store.index) if is_work else None
        if target and not loads and not isinstance(store.value, Node) and store.value == 0:
            return f"memset({target}, 0, {size});"
        is_copy = len(loads) == 1 and loads[0] is store.value and store.value.op == "load"
        source = start_of(*store.value.data) if target and is_copy else None
        return source and f"memcpy({target}, {source}, {size});"

    def _node(self, node: Node, depth: int, is_used_once: bool, is_formula: bool) -> None:
        expression = self._expression(node)
        if _is_constant(node) or (node.op == "load" and node.data[0].is_final):
            inline = True
        elif node.name in self._titles:
            inline = False
        elif node.op == "load":
            inline = is_used_once and (node.data[0] not in self._written or is_formula)
        else:
            inline = is_used_once and len(expression.text) <= self._longest_inline
        if inline:
            self._inlined[node.name] = expression
        else:
            kind = "int" if node.logical or node.op == "integer" else self._real
            self._line(depth, f"const {kind} {self._name(node)} = {expression.text};")

    def _expression(self, node: Node) -> _Text:
        op = node.op
        if op == "constant":
            return _Text(node.data)
        if op == "named":
            return _Text(node.data, COMPARISON if node.logical else UNARY)
        if op == "load":
            place = self._place(*node.data)
            is_integer = node.data[0].name in self._integers
            return _Text(f"({self._real}){place}", UNARY) if is_integer else _Text(place)
        operands = [self._value(operand) for operand in node.operands]
        if op in ("real", "count", "integer"):
            kind = "int" if op == "integer" else self._real
            return _Text(f"({kind}){operands[0].within(UNARY)}", UNARY)
        if op == "not_equal" and node.operands[0] is node.operands[1]:
            return _Text(f"!({operands[0].within(SUM)} <= {self._value(math.inf).text})", UNARY)
        if op in _COMPARISONS and _is_constant(node.operands[0]):
            return _infix(operands[1], _COMPARISONS[op][1], operands[0], COMPARISON)
        if op in _COMPARISONS:
            return _infix(operands[0], _COMPARISONS[op][0], operands[1], COMPARISON)
        if op in ("multiply", "multiply_add") and not _is_constant(node.operands[0]):
            is_coefficient = _is_constant(node.operands[1]) or operands[1].text.startswith("-")
            operands[:2] = operands[1::-1] if is_coefficient else operands[:2]
        if op == "multiply_add" and self._product_first and operands[2].binding == PRODUCT:
            return _sum(_OPERATORS["multiply"](*operands[:2]), operands[2])
        if op in _OPERATORS:
            return _OPERATORS[op](*operands)
        arguments = ", ".join(operand.text for operand in operands)
        is_in_library = op in LIBM and not (op == "fabs" and self._own_fabs)
        self.uses_libm |= is_in_library
        if is_in_library and op not in _ON_AVR:
            return _Text(f"{op}{self._suffix}({arguments})")
        self._helpers.add(op)
        return _Text(f"{self._prefix}_{op}({arguments})")

    def _value(self, value: Any) -> _Text:
        if isinstance(value, Node):
            return self._inlined.get(value.name) or _Text(self._name(value))
        if isinstance(value, bool):
            return _Text(str(int(value)))
        if math.isnan(value):
            return _Text(f"({self._real})NAN", UNARY)
        size = _Text(f"({self._real})INFINITY", UNARY)
        if math.isfinite(value):
            size = _Text(self._number(abs(value)))
        return _Text(f"-{size.text}", UNARY) if value < 0 else size

    def _name(self, owner: Node | Buffer) -> str:
        return self._titles.get(owner.name, owner.name)

    def _place(self, buffer: Buffer, index: Index) -> str:
        if buffer.kind == "local" and buffer.size == 1:
            return self._name(buffer)
        name = self._name(self._hosts.get(buffer, buffer))
        if buffer.values is not None:
            name = self._array(buffer.values)
        if name.startswith("&"):  # a field that is one number
            return name[1:]
        if buffer.columns:
            row, column = divmod(index, buffer.columns)
            return f"{name}[{self._index(row)}][{self._index(column)}]"
        return f"{name}[{self._index(index)}]"

    def _index(self, index: Index) -> str:
        terms = []
        for node, stride in index.terms:
            term = self._value(node).within(UNARY)
            terms.append(term if stride == 1 else f"{stride} * {term}")
        if index.offset or not terms:
            terms.append(str(index.offset))
        return " + ".join(terms).replace("+ -", "- ")

    def _line(self, depth: int, text: str) -> None:
        indent = "    " * depth
        if self._comment is not None:
            is_first = not self._lines or self._lines[-1].endswith("{\n")
            comment = self._comment.replace("\n", f"\n{indent} * ")
            self._lines.append("\n" * (not is_first) + f"{indent}/* {comment} */\n")
            self._comment = None
        first, *pieces = re.split(r"(?= (?:[-+?:]|&&|\|\|) )", text)
        line = indent + first
        for piece in pieces:
            if len(line) + len(piece) > LONGEST_LINE:
                self._lines.append(f"{line}\n")
                line = f"{indent}   "
            line += piece
        self._lines.append(f"{line}\n")


def _is_constant(node: Any) -> bool:
    """Tell whether a value is a number, a named constant or minus one, and needs no variable."""
    if not isinstance(node, Node):
        return True
    return node.op == "constant" or (node.op == "negative" and _is_constant(node.operands[0]))


def _infix(a: _Text, operator: str, b: _Text, binding: int) -> _Text:
    """Join two operands. Rounding depends on the order, so parentheses keep it as recorded."""
    least = binding if binding >= SUM else binding + 1
    return _Text(f"{a.within(least)} {operator} {b.within(binding + 1)}", binding)


def _sum(a: _Text, b: _Text) -> _Text:
    """Add two terms, in the order and with the sign that read best. Neither changes the result."""
    if b.binding == SUM and a.binding > SUM:
        return _sum(b, a)
    if b.binding > SUM and b.text.startswith("-"):
        return _infix(a, "-", _Text(b.text[1:], b.binding), SUM)
    return _infix(a, "+", b, SUM)


def _negative(a: _Text) -> _Text:
    if a.binding == PRODUCT and not a.text.startswith("-"):
        return _Text(f"-{a.text}", PRODUCT)
    return _Text(f"-{a.within(PRIMARY)}", UNARY)


def _choice(condition: _Text, a: _Text, b: _Text) -> _Text:
    return _Text(f"{condition.within(COMPARISON)} ? {a.within(COMPARISON)} : {b.text}", CHOICE)


_OPERATORS: dict[str, Callable[..., _Text]] = {
    "add": _sum,
    "subtract": lambda a, b: _infix(a, "-", b, SUM),
    "multiply": lambda a, b: _infix(a, "*", b, PRODUCT),
    "divide": lambda a, b: _infix(a, "/", b, PRODUCT),
    "negative": _negative,
    "multiply_add": lambda a, b, c: _sum(c, _infix(a, "*", b, PRODUCT)),
    "and": lambda a, b: _infix(a, "&&", b, LOGIC),
    "or": lambda a, b: _infix(a, "||", b, LOGIC),
    "not": lambda a: _Text(f"!{a.within(PRIMARY)}", UNARY),
    "select": _choice,
}
