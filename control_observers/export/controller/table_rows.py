"""Let C code read the rows of a schedule's tables by their number."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ...controller.step import Step
from ...numerics.dense import Array
from ...observer.scheduled import ScheduledDynamics
from ...observer.tables import Rows
from ...symbolic.program import Program
from ..c_text import Constants


def with_table_rows(step: Step, program: Program, constants: Constants) -> Step:
    """Return a scheduled step with named constants, which finds each interval once."""
    observer = step.observer
    assert isinstance(observer, ScheduledDynamics)
    tables = observer.tables
    inner = tables.rows["variable"][1:-1, 0]
    found: dict[int, Rows] = {}

    def finder(variable: Any) -> Rows:
        if id(variable) in found:
            return found[id(variable)]
        slot = len(found)
        program.argument("s->interval", (2,))[slot] = _interval(variable, inner, 0)

        @cache
        def row(label: str, end: int) -> Array:
            name = f"{constants.prefix}_{label}_table"
            size = tables.rows[label].shape[1]
            if constants.values[name].ndim == 1:  # a large table is flat
                place = f"({name} + {size} * (s->interval[{slot}] + {end}))"
            else:
                place = f"{name}[s->interval[{slot}]{' + 1' * end}]"
            return program.argument(place, (size,)).unrolled()

        found[id(variable)] = row
        return row

    if len(inner) == 0:
        return step
    return replace(step, observer=observer.with_tables(replace(tables, finder=finder)))


def _interval(variable: Any, points: Array, first: int) -> Any:
    """Return ``first`` plus the number of rising points that it has reached, by bisection."""
    if len(points) == 0:
        return first
    middle = len(points) // 2
    above = _interval(variable, points[middle + 1 :], first + middle + 1)
    return np.where(variable >= points[middle], above, _interval(variable, points[:middle], first))
