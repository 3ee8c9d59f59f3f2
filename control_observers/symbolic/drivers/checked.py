"""A step with users' functions that is taken live: recorded once, and checked at every call."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...numerics.dense import Array
from ..graph import Graph
from ..program import Form
from ..routine import Routine, Shapes
from ..symbols import Symbols, objects
from ..tracing import AGREEMENT, Tracer

#: Slopes are checked by a second call, this far from the first in proportion to its arguments.
BESIDE = 1e-4


class CheckedStep:
    """``step`` maps one vector to another. It may raise an `UntraceableError` here.

    A user's function may read something that changes. So each is called where the step first and
    last calls it, and with ``uses_slopes`` beside the first too, and must give what its trace does.
    """

    def __init__(
        self, step: Callable[[Array], Array], sizes: tuple[int, int], uses_slopes: bool
    ) -> None:
        tracer = Tracer()
        self._given = np.zeros(sizes[0])
        self._found = np.zeros(sizes[1])

        def record(_: Any, arrays: Any) -> None:
            arrays.found[:] = step(arrays.given.unrolled())

        shapes: Shapes = {"given": self._given.shape, "found": self._found.shape}
        routine = Routine(record, shapes, {}, Form.EVALUATED, tracer)
        self._run = routine.bind(given=self._given, found=self._found)

        inputs, calls = tracer.calls_in(step, [self._given.shape])
        first_calls = dict(reversed(calls))
        last_calls = dict(calls)
        outputs: list[Any] = []
        self._checks = []
        for trace, point in first_calls.items():
            here = objects(point).view(Symbols)
            shift = BESIDE * (1 + abs(here)) * np.sqrt(np.arange(len(here)) / len(here))
            points = [here, here + shift][: 1 + uses_slopes]
            if last_calls[trace] is not point:
                points.append(objects(last_calls[trace]).view(Symbols))
            for is_beside, at in enumerate(points):
                start = len(outputs)
                middle = len(outputs) + len(at)
                outputs += [*objects(at), *objects(trace.graph(at))]
                self._checks.append(
                    (trace, slice(start, middle), slice(middle, len(outputs)), is_beside)
                )
        self._traced = np.zeros(len(outputs))
        self._run_traces = (
            Graph(inputs, outputs).bound(self._given, self._traced) if outputs else None
        )

    def __call__(self, given: Array) -> Array | None:
        """Return the step's result; None if it has to be taken in NumPy."""
        self._given[:] = given
        if self._run_traces and not self._functions_agree():
            return None
        if self._run(1) == 0 or not math.isfinite(sum(self._found.tolist())):
            return None
        return self._found.copy()

    def _functions_agree(self) -> bool:
        assert self._run_traces is not None
        self._run_traces()
        for trace, point, values, is_beside in self._checks:
            true_values = trace.value(self._traced[point]).tolist()
            for true, traced in zip(true_values, self._traced[values].tolist()):
                is_excused = is_beside and not math.isfinite(true)
                if not (abs(true - traced) <= AGREEMENT * abs(true) or is_excused):
                    return False
        return True
