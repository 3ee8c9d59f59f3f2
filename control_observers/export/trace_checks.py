"""Check the traces of users' functions before they become C, where there is no run to go by."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..display.text import listing
from ..errors import warn
from ..model.nonlinear_plant import NonlinearModel
from ..numerics.dense import Array, eigenvalues
from ..numerics.integrate import RECORDED_STEPS, DomainError
from ..symbolic.graph import Graph
from ..symbolic.stand_ins import StandIns
from ..symbolic.tracing import Trace, Tracer, differs
from .settings import Setting
from .thresholds import rows_across_thresholds

#: The rows are drawn around the start: this many, out to so many standard deviations, and so many
#: seconds ahead.
ROWS = 4000
FARTHEST = 10.0
LATEST = 1e4
#: Float is too coarse for a clock once its steps are this share of a sample.
COARSE_CLOCK = 0.01
#: A value that float's range spoils is off by more than this fraction.
SPOILED = 0.01
#: The probes begin this near to the given point and time.
NEAREST = 1e-3
#: Round-off decides a value that changes when its arguments do by this fraction, some 50 steps of
#: a double. That is tried in this many random directions.
NUDGE = 1e-14
NUDGES = 3
#: A whole number below this is exact, and may be a mode that the function tests with ``==``.
LARGEST_MODE = 1e9


class TraceCheck:
    """``call(t, params, *vectors)`` calls each of the user's functions, on symbols.

    Each vector is drawn around its entry of ``centres``, with standard deviations ``sigmas``.
    """

    def __init__(
        self,
        tracer: Tracer,
        call: Callable[..., Any],
        params: dict[str, Any],
        time: float,
        centres: Sequence[Array],
        sigmas: Sequence[Array | float],
    ) -> None:
        self._tracer = tracer
        self._call = call
        self._params = params
        self._random = np.random.default_rng(0)
        reach = np.append(0, np.geomspace(NEAREST, FARTHEST, ROWS - 1))[:, None]
        later = self._random.permutation(np.geomspace(NEAREST, LATEST, ROWS - 1))
        self._columns = [time + np.append(0, later)]
        for centre, sigma in zip(centres, sigmas):
            noise = self._random.standard_normal((ROWS, len(centre)))
            self._columns.append(centre + reach * sigma * noise)
        self._as_designed = tracer.calls_along(
            lambda t, *vectors: call(t, params, *vectors), *self._columns
        )

    def require_faithful(self, settings: list[Setting]) -> None:
        """Refuse a trace that differs from its function, on either side of any threshold."""
        across = [self._check(trace, points) for trace, points in self._as_designed]
        tuned = [setting for setting in settings if setting.parameter is not None]
        if not tuned:
            return
        untouched = self._tuned(tuned, 1.0)
        for (trace, points), (fixed, same), far in zip(untouched, self._as_designed, across):
            traced = np.transpose(trace.graph.at_columns(points))
            expected = np.transpose(fixed.graph.at_columns(same))
            # The parameters are the last entries of a trace's input.
            values = np.tile([column[0] for column in points[len(same) :]], (len(far), 1))
            traced_far = trace.graph.at_rows(np.hstack([far, values]))
            differs_far = differs(traced_far, fixed.graph.at_rows(far), _largest(expected))
            if differs(traced, expected).any() or differs_far.any():
                raise ValueError(
                    f"tunable: {trace.what} gives other values when "
                    f"{listing(repr(setting.parameter) for setting in tuned)} are NumPy arrays of "
                    "floats, as tunable parameters are. Write it for those, not for a list, a "
                    "tuple or np.matrix."
                )
        calls = self._tuned(tuned, self._random.uniform(0.5, 2, ROWS))
        for trace, points in calls:
            self._check(trace, points)
        for setting in tuned:
            if not any(trace.reads(setting.parameter) for trace, _ in calls):
                raise ValueError(
                    f"tunable: the plant's functions do not use params[{setting.parameter!r}], so "
                    "changing it would do nothing. Read it from params there, or leave it out."
                )

    def check_float(self, period: float) -> None:
        """Warn where float is too narrow for a function at the start, or too coarse for time."""
        for trace, points in self._as_designed:
            if (size := _beyond_float(trace, [column[:1] for column in points])) is not None:
                warn(
                    f"In float, {trace.what} or its slope would be wrong: a value on the way to "
                    f"it reaches {size:.2g}, and float ends at 1e-38 and 3e38. Use "
                    "dtype='double', or other units."
                )
                break
        if any(trace.graph.depends_on([0]) for trace, _ in self._as_designed):
            lasts = COARSE_CLOCK * period / float(np.finfo(np.float32).eps)
            when = f"after t = {lasts:.2g} that is" if period else "after 80,000 steps that is"
            warn(
                f"The model reads the time, which in float grows coarser as it runs: {when} 1 % "
                "of a step. Use dtype='double', or give the model what depends on the time as an "
                "input."
            )

    def _check(self, trace: Trace, points: list[Array]) -> Array:
        """Check a trace at some points, and across its thresholds. Return the rows for those."""
        stand_ins = StandIns()
        trace.check(points, stand_ins)
        near = np.column_stack(points)
        typical = _largest(trace.graph.at_rows(near))
        rows = rows_across_thresholds(trace.with_every_branch(), near)
        traced = trace.graph.at_rows(rows)
        true = np.array([trace.value(row, stand_ins) for row in rows])
        # So far out, Python's `math` may raise for an overflow that does no harm in C.
        is_telling = np.isfinite(true).any(axis=1)
        is_exact = (rows == rows.round()) & (abs(rows) < LARGEST_MODE)
        for _ in range(NUDGES):
            nudge = np.where(is_exact, 0, NUDGE * self._random.choice([-1, 1], rows.shape))
            nudged = trace.graph.at_rows(rows * (1 + nudge))
            is_telling &= ~differs(nudged, traced, typical).any(axis=1)
        trace.refuse_at(rows[is_telling & differs(traced, true, typical).any(axis=1)])
        return rows[is_telling]

    def _tuned(self, tuned: list[Setting], factors: Any) -> list[tuple[Trace, list[Array]]]:
        """Return the calls with some parameters as symbols, whose values are scaled."""
        count = len(self._columns) - 1

        def call(t: Any, *vectors: Any) -> None:
            changed = {setting.parameter: value for setting, value in zip(tuned, vectors[count:])}
            self._call(t, self._params | changed, *vectors[:count])

        values = [np.multiply.outer(factors * np.ones(ROWS), setting.value) for setting in tuned]
        return self._tracer.calls_along(call, *self._columns, *values)


def check_stiffness(model: NonlinearModel, x: Array, u: Array, period: float) -> None:
    """Warn of a continuous plant whose usual step the explicit integrator in C cannot take."""
    try:
        A = model.linearised(x, u).A
    except DomainError:
        return
    fastest = abs(eigenvalues(A)).max()
    # A covariance moves twice as fast, and an explicit step is stable up to 3.3 time constants.
    if fastest * period > RECORDED_STEPS / 2:
        warn(
            f"The plant is stiff: it has a mode of {fastest:.3g} rad/s, so in C a step of "
            f"dt={period:g} takes thousands of evaluations, and may be refused. Leave the fast "
            "mode out of the model, or take shorter steps."
        )


def _largest(rows: Array) -> Array:
    """Return the largest finite size in each column."""
    return np.where(np.isfinite(rows), abs(rows), 0).max(axis=0)


def _beyond_float(trace: Trace, point: list[Array]) -> float | None:
    """Return the size of a value that float cannot hold, if that spoils a result or a slope."""
    inputs = trace.graph.inputs
    graph = Graph(inputs, [*trace.graph.outputs, *trace.graph.slopes(range(1, len(inputs)))])
    sizes = abs(np.array(Graph(inputs, graph.nodes).at_columns(point), float)).ravel()
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    outside = sizes[(sizes > np.finfo(np.float32).max) | (sizes < np.finfo(np.float32).tiny)]
    if len(outside) == 0:
        return None
    exact = np.array(graph.at_columns(point), float)
    rounded = np.array(graph.at_columns([column.astype(np.float32) for column in point]), float)
    is_held = abs(exact) > np.finfo(np.float32).tiny
    is_spoiled = is_held & np.isfinite(exact) & ~(abs(rounded - exact) <= SPOILED * abs(exact))
    return float(outside[abs(np.log(outside)).argmax()]) if is_spoiled.any() else None
