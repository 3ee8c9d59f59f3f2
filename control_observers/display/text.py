"""Numbers, lists and tables as text, for messages and summaries."""

import html
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ..numerics.dense import Array

MOST_ROWS = 24
NOTE_WIDTH = 100
CELL_STYLE = "text-align:left;padding-right:1.5em"


def number(value: complex, digits: int = 5) -> str:
    """Write a real or complex number briefly."""
    real = value.real + 0.0
    imag = value.imag
    if abs(imag) <= 10.0 ** (-digits - 2) * abs(real):
        return f"{real:.{digits}g}"
    if abs(real) <= 10.0 ** (-digits - 7) * abs(imag):
        return f"{imag:.{digits}g}j"
    return f"{real:.{digits}g}{imag:+.{digits}g}j"


def listing(items: Iterable[str], most: int = 40) -> str:
    """Join items as in a sentence."""
    items = list(items)
    if len(items) > most:
        items = [*items[:most], f"{len(items) - most} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]])) or "none"


def plural(count: int, noun: str) -> str:
    """Write a count with its noun."""
    return f"{count} {noun}" + "s" * (count != 1)


def named(noun: str, labels: Sequence[str]) -> str:
    """Write, say, "outputs 'a' and 'b'"."""
    return noun + "s" * (len(labels) != 1) + " " + listing(map(repr, labels), most=8)


def located(points: Array, discrete: bool) -> str:
    """Write points of the s-plane or z-plane."""
    return f"{'z' if discrete else 's'} = {listing(map(number, points), most=8)}"


@dataclass(frozen=True)
class Table:
    """Rows of text under a title; the first row is the header."""

    title: str
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()  #: sentences that go below the rows

    def text(self) -> str:
        """Lay the table out for a terminal."""
        widths = [max(map(len, column)) for column in zip(*self.rows)]
        lines = ("   ".join(map(str.ljust, row, widths)).rstrip() for row in self.rows)
        notes = [line for note in self.notes for line in textwrap.wrap(note, NOTE_WIDTH)]
        return "\n".join([self.title, *(f"  {line}" for line in lines if line), *notes])

    def html(self) -> str:
        """Lay the table out for a notebook."""
        lines = [f"<p><b>{html.escape(self.title)}</b></p><table>"]
        for index, row in enumerate(self.rows):
            tag = "td" if index else "th"
            cells = (f'<{tag} style="{CELL_STYLE}">{html.escape(c)}</{tag}>' for c in row)
            lines.append(f"<tr>{''.join(cells)}</tr>" if any(row) else "")
        return "".join(
            [*lines, "</table>", *(f"<p>{html.escape(note)}</p>" for note in self.notes)]
        )


def history_table(title: str, times: Array, labels: Sequence[str], values: Array) -> Table:
    """Summarise signals over time; ``values`` has a row for each label."""
    rows = [
        [label, *(f"{x:.4g}" for x in (row[0], row[-1], row.min(), row.max()))]
        for label, row in zip(labels[:MOST_ROWS], values)
    ]
    rows += [[f"... {len(labels) - MOST_ROWS} more", *[""] * 4]] * (len(labels) > MOST_ROWS)
    span = f"{plural(len(times), 'time')} from {times[0]:g} to {times[-1]:g}"
    return Table(f"{title}, {span}", [["", "first", "last", "least", "greatest"], *rows])


def matrix_table(title: str, rows: Sequence[str], columns: Sequence[str], M: Array) -> Table:
    """Lay out a matrix under its labels, or the corner of a large one."""
    cells = [[label, *(f"{x:.5g}" for x in row[:8])] for label, row in zip(rows[:MOST_ROWS], M)]
    whole = len(rows) <= MOST_ROWS and len(columns) <= 8
    return Table(
        title + " (the first rows and columns)" * (not whole), [["", *columns[:8]], *cells]
    )


class Report:
    """A result that prints as tables, in a terminal or a notebook."""

    def _tables(self) -> list[Table]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join(table.text() for table in self._tables())

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self._tables())
