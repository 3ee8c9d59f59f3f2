"""The tables of a gain schedule, and their values between its points.

Matrices are interpolated along straight lines. The operating point follows Hermite's cubic, with
the slopes of the true equilibria. A straight line would leave them, and by that alone a variable
that is measured would add feedback of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..numerics.dense import Array
from ..numerics.staging import is_numeric, named, program_of, section
from .dynamics import Declare

#: For a table's label and 0 or 1, its row at the start or at the end of one interval.
Rows = Callable[[str, int], Array]
#: The ending of the labels of the tables that bend a straight line into a cubic.
BEND = "_bend"


@dataclass(frozen=True)
class Tables:
    """Values by label, each with a row for each point. The points are "variable"."""

    rows: dict[str, Array]
    shapes: dict[str, tuple[int, ...]]
    #: Marks the entries that are not the same at every point.
    varies: dict[str, Array]
    #: How C code finds the `Rows` for a value of the variable.
    finder: Callable[[Any], Rows] | None = None

    @classmethod
    def of(cls, stacks: dict[str, Array]) -> "Tables":
        """Return the tables of some stacks of arrays."""
        rows = {label: stack.reshape(len(stack), stack[0].size) for label, stack in stacks.items()}
        shapes = {label: stack.shape[1:] for label, stack in stacks.items()}
        varies = {label: (table != table[0]).any(axis=0) for label, table in rows.items()}
        return cls(rows, shapes, varies)

    def stack(self, label: str) -> Array:
        """Return a value at every point."""
        return self.rows[label].reshape(len(self.rows[label]), *self.shapes[label])

    def with_constants(self, declare: Declare) -> "Tables":
        """Return them with what ``declare`` gives for each. One that is constant has one row."""
        rows = {}
        for label, table in self.rows.items():
            meaning = f"{label} at each point of the schedule"
            if label.endswith(BEND):
                meaning = f"what bends {label.removesuffix(BEND)} into a cubic, from each point on"
            elif not self.varies[label].any():
                table = table[:1]
                meaning = f"{label}, which is the same at every point"
            rows[label] = declare(f"{label}_table", table, meaning)
        return replace(self, rows=rows)

    def at(self, variable: Any) -> dict[str, Any]:
        """Return every value, for a variable that is within the points."""
        section("Find the interval of the schedule that the variable is in", variable)
        row = self.finder(variable) if self.finder else self._rows_at(variable)
        first = named("start_point", row("variable", 0)[0])
        t = named("share", (variable - first) / (row("variable", 1)[0] - first))
        section("Interpolate: value = start + share (end - start), and any bend", t)
        values = {}
        for label, table in self.rows.items():
            if label.endswith(BEND):
                continue
            value = table[0]
            if (varies := self.varies[label]).any():
                start = named(f"start_{label}", row(label, 0))
                with np.errstate(invalid="ignore"):  # a limit may be infinite
                    between = start + t * (row(label, 1) - start)
                if label + BEND in self.rows:
                    at_start, at_end = np.split(named(label + BEND, row(label + BEND, 0)), 2)
                    between = between + t * (1 - t) * (at_start + t * (at_end - at_start))
                value = np.where(varies, between, value)
            values[label] = named(label, value.reshape(self.shapes[label]))[()]
        return values

    def _rows_at(self, variable: Any) -> Rows:
        inner = self.rows["variable"][1:-1, 0]
        if not program_of(variable) and is_numeric(inner):
            interval = np.count_nonzero(variable >= inner)
            return lambda label, end: self.rows[label][interval + end]

        def row(label: str, end: int) -> Array:
            table = self.rows[label]
            found = table[end]
            for point, following in zip(inner, table[1 + end :]):
                found = np.where(variable >= point, following, found)
            return found

        return row


def bend(points: Array, values: Array, slopes: Array) -> Array:
    """Return the table that makes the cubics with these slopes out of the straight lines."""
    widths = np.diff(points)[:, None]
    change = np.diff(values, axis=0)
    ends = np.stack([widths * slopes[:-1] - change, change - widths * slopes[1:]], axis=1)
    # Within this bound a cubic cannot overshoot by much. Below the other it is a straight line.
    size = abs(change[:, None])
    ends = np.where(abs(ends) > 1e-5 * size, np.clip(ends, -2 * size, 2 * size), 0.0)
    return np.concatenate([ends, 0 * ends[:1]])
