"""Numbers, names and labels as C text. Nothing that a user wrote can become code."""

import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ..model.systems import require_name
from ..numerics.dense import Array
from ..numerics.integrate import ERRORS, NODES, WEIGHTS
from ..numerics.precision import DOUBLE, SINGLE, Precision
from ..numerics.staging import MOST_UNROLLED_ENTRIES
from ..symbolic.program import Program
from ..symbolic.routes.c_code import LONGEST_LINE
from ..symbolic.symbols import Symbols

#: The words of C and C++, and the macros of their libraries, that a label might be.
RESERVED = frozenset(
    """
    alignas alignof and asm auto bitand bitor bool break case catch char class compl concept const
    constexpr continue default delete do double else enum explicit export extern false float for
    friend goto if inline int long mutable namespace new noexcept not nullptr operator or private
    protected public register requires restrict return short signed sizeof static struct switch
    template this throw true try typedef typeid typename typeof union unsigned using virtual void
    volatile while xor complex errno linux unix AVR HUGE HUGE_VAL I INFINITY NAN NULL PI
    """.split()  # noqa: SIM905
)
#: Numbers in this range read best without an exponent.
LEAST_PLAIN = 1e-4
LARGEST_PLAIN = 1e7
#: A variable's name has at most this many characters of a label.
LONGEST_ENDING = 30
#: A comment lists no more than this many numbers of one value.
MOST_LISTED = 144
#: The label and the meaning of each table that belongs to a method, by its bytes.
METHOD_TABLES = {
    NODES.tobytes(): ("runge_kutta_c", "Dormand and Prince's nodes: stage i is at c[i] h"),
    WEIGHTS.tobytes(): ("runge_kutta_a", "Dormand and Prince's weights a[i][j], row by row"),
    ERRORS.tobytes(): ("runge_kutta_e", "each stage's weight in the estimate of the error"),
}
#: The labels of the constants that are no part of a design.
BOOKKEEPING = r"[a-z]_range|no_[a-z]|table_\d+|runge_kutta_[a-z]"


class Constants:
    """The constants of one source file. Each is called by the file's prefix and its label."""

    def __init__(self, prefix: str, real: str) -> None:
        self.prefix = prefix
        self.real = real
        self._definitions: dict[str, str] = {}
        self._tables: dict[bytes, str] = {}
        #: Those of each constant that is not of integers, by its name.
        self.values: dict[str, Array] = {}

    def names_in(self, code: str) -> list[str]:
        """Return the names of the constants that some code reads."""
        words = set(re.findall(r"\w+", re.sub(r"/\*.*?\*/", "", code, flags=re.S)))
        return [name for name in self._definitions if name in words]

    def used_in(self, code: str) -> str:
        """Return their definitions."""
        return "".join(self._definitions[name] for name in self.names_in(code))

    def grouped(self, code: str) -> str:
        """Do as `used_in`, with the design's values first and under their own heading."""
        design = ""
        others = ""
        for name in self.names_in(code):
            if re.fullmatch(BOOKKEEPING, name.removeprefix(f"{self.prefix}_")):
                others += self._definitions[name]
            else:
                design += self._definitions[name]
        return f"/* The design */\n{design}\n/* What the checks and the methods need */\n{others}"

    def array(self, label: str, values: Array | float, meaning: str = "") -> str:
        """Define a number, a vector or a matrix, with the digits that read back exactly."""
        values = np.asarray(values, float)
        if values.size == 0:  # C has no empty arrays
            values = np.zeros(1)
        rows = [", ".join(map(self.any_number, row)) for row in np.atleast_2d(values)]
        self.values[f"{self.prefix}_{label}"] = values
        return self._define(label, self.real, values.shape, rows, meaning)

    def integers(self, label: str, values: Iterable[int], meaning: str = "") -> str:
        """Define a vector of positions or flags."""
        entries = [str(int(value)) for value in values] or ["0"]
        return self._define(label, "int", (len(entries),), [", ".join(entries)], meaning)

    def symbols(self, program: Program, label: str, values: Any, meaning: str) -> Any:
        """Define a constant, and return its entries as symbols that print as its name.

        Zeros and infinities stay numbers, so that they cost no code. So does a large matrix, which
        is then a flat table that a loop reads.
        """
        values = np.asarray(values, float)
        is_symbol = np.isfinite(values) & (values != 0)
        if np.count_nonzero(values) > MOST_UNROLLED_ENTRIES:
            name = self.array(label, values.ravel(), f"{meaning}, row by row")
            self._tables[values.tobytes()] = name
            return values
        name = self.array(label, values, meaning)
        if not is_symbol.any():
            return values[()]
        entries = values.astype(object)
        for position in map(tuple, np.argwhere(is_symbol)):
            place = name + "".join(f"[{index}]" for index in position)
            entries[position] = program.node("constant", (), place)
        return entries.view(Symbols) if entries.ndim else entries[()]

    def table(self, values: Array) -> str:
        """Return the name of a vector with some values, which is defined if none has them yet."""
        key = values.tobytes()
        if key not in self._tables:
            numbered = (f"table_{len(self._tables)}", "the fixed entries of an array in the step")
            label, meaning = METHOD_TABLES.get(key, numbered)
            self._tables[key] = self.array(label, values.ravel(), meaning)
        return self._tables[key]

    def mentions(self) -> str:
        """Return statements that do nothing, but keep a compiler from calling a table unused."""
        return "".join(f"    (void){name};\n" for name in self._tables.values())

    def any_number(self, value: float) -> str:
        """Do as `number`, for infinity and NaN too, which need math.h."""
        if np.isfinite(value):
            return self.number(value)
        return f"{'-' if value < 0 else ''}({self.real}){'NAN' if np.isnan(value) else 'INFINITY'}"

    def number(self, value: float) -> str:
        """Write one number, whatever NumPy's print options."""
        with np.errstate(over="ignore", under="ignore"):
            rounded = (np.float32 if self.real == "float" else np.float64)(value + 0.0)
        if not np.isfinite(rounded):
            raise ValueError(
                f"An entry of {abs(value):.3g} does not fit a C {self.real}. Use dtype='double', "
                "or choose better units."
            )
        plain = rounded == 0 or LEAST_PLAIN <= abs(float(rounded)) < LARGEST_PLAIN
        digits = np.format_float_positional if plain else np.format_float_scientific
        return digits(rounded, trim="0") + "f" * (self.real == "float")

    def _define(
        self, label: str, kind: str, shape: tuple[int, ...], rows: list[str], meaning: str
    ) -> str:
        name = f"{self.prefix}_{label}"
        head = f"static const {kind} {name}{''.join(f'[{size}]' for size in shape)} ="
        if len(shape) == 2:
            rows = [f"{{{row}}}" for row in rows]
        value = f"{{{', '.join(rows)}}}" if shape else rows[0]
        remark = f" /* {meaning} */" if meaning else ""
        text = f"{head} {value};{remark}\n"
        if shape and (len(text) > LONGEST_LINE or len(rows) > 1):
            wrapper = textwrap.TextWrapper(LONGEST_LINE, "    ", "        ", break_on_hyphens=False)
            body = "".join(f"{wrapper.fill(row)},\n" for row in rows)
            text = f"{head} {{{remark}\n{body}}};\n"
        self._definitions[name] = text
        return name


def precision_macros(prefix: str, real: str) -> str:
    """Define the fields of `Precision` as macros."""

    def defined(precision: Precision) -> str:
        number = Constants(prefix, real).number
        levels = precision._asdict().items()
        return "".join(f"#define {prefix.upper()}_{k.upper()} {number(v)}\n" for k, v in levels)

    if real == "float":
        return defined(SINGLE)
    choice = "#if DBL_MANT_DIG < 53 /* as on an AVR, where a double is a float */\n"
    return f"{choice}{defined(SINGLE)}#else\n{defined(DOUBLE)}#endif\n"


def precision_symbols(program: Program, prefix: str) -> Precision:
    """Return the `precision_macros` as symbols."""
    macros = (f"{prefix}_{field}".upper() for field in Precision._fields)
    return Precision(*(program.node("constant", (), macro) for macro in macros))


def period_macro(prefix: str, real: str, dt: float) -> str:
    """Define the sample time."""
    unit = "the design gives no period, so time is in samples" if dt is True else "in seconds"
    value = Constants(prefix, real).number(float(dt))
    return f"#define {prefix.upper()}_DT {value} /* the sample time; {unit} */\n"


def index_enums(prefix: str, signals: Mapping[str, Sequence[str]], aliases: bool = False) -> str:
    """Name the position of each signal. The keys are letters, such as X in ``NAME_X_ANGLE``.

    A label that C cannot spell, such as a Greek letter, is called by its position. With
    ``aliases`` it also has the name that released filters gave it, such as ``NAME_X_``.
    """
    text = ""
    for letter, labels in signals.items():
        # A default label such as x[0] has its letter already.
        stems = [label.removeprefix(f"{letter.lower()}[").upper() for label in labels]
        names = c_names([f"{letter}_{stem}" for stem in stems], letter)
        entries = []
        for k, (stem, name) in enumerate(zip(stems, names)):
            spellings = [name]
            if not re.search("[A-Z0-9]", stem) and f"{letter}_{k}" not in names:
                spellings = [f"{letter}_{k}", name] if aliases else [f"{letter}_{k}"]
            entries += [f"{prefix.upper()}_{each} = {k}" for each in spellings]
        line = f"enum {{ {', '.join(entries)} }};\n"
        if len(line) > LONGEST_LINE:
            line = "enum {\n    " + ",\n    ".join(entries) + "\n};\n"
        text += line if labels else ""
    return text


def name_endings(signals: Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
    """Return, for `Program.labels`, each label as the end of a C name. ``x[0]`` is just 0."""

    def ending(position: int, label: str) -> str:
        label = re.sub(r"^\w\[(\d+)\]$", r"\1", label)
        return re.sub(r"[^A-Za-z0-9]+", "_", label).strip("_")[:LONGEST_ENDING] or str(position)

    return {kind: [ending(*each) for each in enumerate(signals[kind])] for kind in signals}


def as_identifier(name: Any) -> str:
    """Check ``name=``."""
    require_name(name)
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name or ""):
        raise ValueError(
            f"name must be a C identifier, a letter followed by letters, digits and underscores, "
            f"not {name!r}."
        )
    return name


def description(title: str, signals: Mapping[str, Iterable[str]]) -> str:
    """Return the lines of a comment that list some signals."""
    lines = [title]
    lines += [f"{key}[{i}]: {label}" for key in signals for i, label in enumerate(signals[key])]
    return comment(lines)


def c_names(labels: Iterable[str], prefix: str) -> list[str]:
    """Return a different identifier for each label, which is the label itself if that will do."""
    names: list[str] = []
    for label in labels:
        name = re.sub(r"[^A-Za-z0-9]+", "_", label).strip("_")
        if not name[:1].isalpha():
            name = f"{prefix}_{name}".rstrip("_")
        while (
            name in names or name in RESERVED or re.fullmatch(r"(M|FP|FLT|L?DBL)_[A-Z0-9_]+", name)
        ):
            name += "_" if not name.endswith("_") else str(len(names))
            if name not in names and name not in RESERVED:
                break
        names.append(name)
    return names


def listed(values: Array | float) -> str:
    """Write a number or an array for a comment."""
    values = np.asarray(values, float)
    is_square = values.ndim == 2 and len(values) == values.shape[1]
    if is_square and np.count_nonzero(values) == np.count_nonzero(values.diagonal()):
        return f"diagonal {listed(values.diagonal())}"
    if values.size > MOST_LISTED:
        return f"an array of {values.size} numbers"
    if values.ndim:
        return f"[{', '.join(map(listed, values))}]"
    return f"{float(values):.10g}"


def listed_params(params: Mapping[Any, Any]) -> dict[str, str]:
    """Write those of a plant's parameters that are numbers."""
    return {
        f"params {key}": listed(value)  # type: ignore[arg-type]
        for key, value in params.items()
        if isinstance(value, Real) or (isinstance(value, np.ndarray) and value.dtype.kind in "iuf")
    }


def value_lines(values: Mapping[str, str]) -> str:
    """Return the lines of a comment that state some values."""
    wrapper = textwrap.TextWrapper(96, subsequent_indent="    ")
    return comment(line for key in values for line in wrapper.wrap(f"{key} = {values[key]}"))


def comment(lines: Iterable[str]) -> str:
    """Return some lines for the inside of a comment."""
    # Only these characters reach the comment, so no label can end it or splice a line.
    return "\n".join(" * " + re.sub(r"[^\w \[\].,:=+-]", "_", line, flags=re.A) for line in lines)
