"""The live filter's ordinary steps as recorded routines, which share one block of memory."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from ...model.linearised import NoisyModel
from ...model.nonlinear_plant import OUTPUT, UPDATE, NonlinearModel
from ...model.plant import LinearModel
from ...model.slopes import direction
from ...numerics.dense import Array
from ...numerics.filtering.estimate import Estimate
from ...numerics.filtering.projection import Bounds
from ...numerics.filtering.square_root import is_triangular, standard_deviations_from_root, triangle
from ...numerics.filtering.step import Filter
from ...numerics.filtering.transforms import Extended, Linear, Sampled, SensorNoise, sigma_points
from ...numerics.precision import DOUBLE
from ...numerics.staging import unrolled
from ...symbolic.graph import Graph
from ...symbolic.libraries import UntraceableError
from ...symbolic.program import Form, Program
from ...symbolic.routine import Routine, describe, plain_path
from ...symbolic.tracing import Trace, Tracer, differs
from ..kalman.arguments import Recorder, Size
from ..kalman.setup import FilterModel
from .innovations import innovation_summary

#: A model that has changed is traced again, but no more often than this.
MOST_TRACES = 20
#: The model is compared with its trace at the estimate, and this many standard deviations beside
#: it, so that a new slope shows too.
BESIDE = 1e-3
#: A difference of this fraction is the same sum in another order. Any more needs a closer look.
ROUNDING = 1e-13

_NO_STEP = object()
#: The functions that each step calls.
_CALLED = {"predict": (UPDATE, "jacobians[0]"), "correct": (OUTPUT, "jacobians[1]")}


class Layout(NamedTuple):
    """All that the routines depend on, but for a nonlinear plant."""

    form: Form
    size: Size
    shared: int
    state_angles: tuple[int, ...]
    sensor_angles: tuple[int, ...]
    gated: bool
    #: Whether there is room for ``U_inf``; and if so, whether there is an unobservable subspace.
    has_U_inf: bool
    has_unobservable: bool
    bounded: bool
    checked: int  #: how many values of the user's functions a step compares with their traces
    further: int = 0  #: at how many points it does so, other than at and beside the estimate

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The arrays in the memory."""
        n, p, m, _ = self.size
        state = {"x": (n,), "U": (n, n), "streaks": (p,), "is_ordinary": (1,)}
        given = {"t": (1,), "dt": (1,), "u": (m,), "y": (p,), "variances": (p,)}
        design = {"r": (p,), "shared": (self.shared, p), "large_sigma": (n,), "gate": (p,)}
        results = {"innovation_summary": (4, p), "alarm": (1,)}
        state |= {"U_inf": (n, n)} if self.has_U_inf else {}
        design |= {"unobservable": (n, n)} if self.has_unobservable else {}
        design |= {"low": (n,), "high": (n,)} if self.bounded else {}
        plant: dict[str, tuple[int, ...]] = {"A": (n, n), "B": (n, m), "c": (n,), "W": (n, n)}
        plant |= {"C": (p, n), "D": (p, m), "d": (p,)}
        if self.checked:
            plant = {"beside": (n,), "is_stale": (1,)}
            plant |= {"further": (self.further, 1 + n)} if self.further else {}
            plant |= dict.fromkeys(["true", "traced", "slack"], (2 + self.further, self.checked))
        return state | given | design | results | plant

    def views(self, memory: Any) -> Any:
        """Return those arrays by name."""
        views = {}
        start = 0
        for name, shape in self.shapes.items():
            views[name] = memory[start : start + math.prod(shape)].reshape(*shape)
            start += math.prod(shape)
        return SimpleNamespace(**views)


class LiveRoutines:
    """Each step tells whether it could be taken here. If not, it has changed nothing.

    Everything is recorded and compiled at the start, so that no later step waits for it.
    """

    def __init__(self, setup: FilterModel, step: Filter, has_U_inf: bool) -> None:
        self.has_U_inf = has_U_inf
        self._setup = setup
        self._plain = step
        self.step = step
        self._traces = 0
        self.elapsed = 0.0
        self._weighted = False
        self._dt: Any = _NO_STEP
        self.memory: Any = None
        #: The route of its steps; None for NumPy.
        self.recorder: Recorder | None = None
        self._predict: Callable[[int], int] = _declined
        self._correct: Callable[[int], int] = _declined
        self._checks: dict[str, list[tuple[Trace, slice]]] = {"predict": [], "correct": []}
        self._is_linear = step.plant.linear
        self._is_integrated = not (self._is_linear or setup.model.dt)
        spread = 2 * setup.size.n * step.plant.has_sigma_points
        #: At how many further points each step compares the model with its trace.
        self._further = {"predict": spread + 2 * self._is_integrated, "correct": spread}
        self._build()

    def load(self, estimate: Estimate, may_run: bool) -> bool:
        """Take over an estimate, and tell whether it is ordinary, so that steps can go on."""
        memory = self.memory
        if memory is None:
            return False
        is_ordinary = self.step.care(estimate).tolerance is None and is_triangular(estimate.U)
        is_ordinary = is_ordinary and may_run
        memory.x[:] = estimate.x
        memory.U[:] = estimate.U
        memory.streaks[:] = estimate.streaks
        if self.has_U_inf:
            memory.U_inf[:] = 0.0 if estimate.U_inf is None else estimate.U_inf
        elif estimate.U_inf is not None:
            is_ordinary = False
        memory.is_ordinary[0] = is_ordinary
        if not self._is_linear:
            memory.beside[:] = _beside(estimate)
        return is_ordinary

    def estimate(self) -> Estimate:
        """Return a copy of the estimate."""
        memory = self.memory
        U_inf = memory.U_inf.copy() if self.has_U_inf and memory.U_inf.any() else None
        return Estimate(memory.x.copy(), memory.U.copy(), memory.streaks.copy(), U_inf=U_inf)

    def reads_input(self) -> bool:
        """Tell whether the known inputs reach the sensors at once."""
        model = self._setup.model
        if isinstance(model, LinearModel):
            return bool(model.D.any())
        if not self._checks["correct"]:
            return model.outputs_depend_on(model.inputs.positions)
        graph = self._checks["correct"][0][0].graph
        measured = Graph(graph.inputs, [graph.outputs[k] for k in model.sensors.positions])
        return measured.depends_on([1 + len(model.states) + k for k in model.inputs.positions])

    def refresh(self, t: float, u: Array) -> None:
        """Trace the model again if it has changed, ahead of some steps in NumPy."""
        if self._checks["predict"]:
            memory = self.memory
            was_ordinary = self.memory.is_ordinary[0]
            memory.u[:] = u
            memory.is_ordinary[0] = False
            self._checked("predict", t)
            self._checked("correct", t)
            memory.is_ordinary[0] = was_ordinary

    def correct(self, t: float, y: Any, u: Any, variances: Array | None) -> bool:
        """Take some readings."""
        if (memory := self.memory) is None:
            return False
        memory.y[:] = y
        memory.u[:] = u
        if variances is not None or self._weighted:
            memory.variances[:] = np.nan if variances is None else variances
            self._weighted = variances is not None
        return self._correct(1) == 1 if self._is_linear else self._checked("correct", t)

    def repeat(self, dt: Any, u: Any) -> bool:
        """Take a linear plant's latest step again, if ``dt`` was given the same way then."""
        if dt is not self._dt and not (isinstance(dt, float) and dt == self._dt):
            return False
        self.memory.u[:] = u
        return self._predict(1) == 1

    def predict(self, t: float, length: float, u: Array, dt: Any, elapsed: float) -> bool:
        """Take a step. ``dt`` is how it was asked for, and ``elapsed`` the time that it takes."""
        if (memory := self.memory) is None:
            return False
        memory.u[:] = u
        memory.dt[0] = length
        if not self._is_linear:
            return self._checked("predict", t)
        memory.A[:], memory.B[:], memory.c[:], W, _ = self._setup.linear.sampled(length)
        memory.W[: len(W)] = W
        memory.W[len(W) :] = 0.0
        self._dt = dt if dt is None or isinstance(dt, float) else _NO_STEP
        self.elapsed = elapsed
        return self._predict(1) == 1

    def _build(self, tracer: Tracer | None = None) -> None:
        """Record the routines, or say why not."""
        try:
            self._record(tracer)
        except UntraceableError as error:
            self.step = self._plain
            self.path = plain_path(error)
            self.recorder = None
            self._predict = self._correct = _declined
            self._checks = {"predict": [], "correct": []}

    def _record(self, tracer: Tracer | None) -> None:
        setup = self._setup
        step = self._plain
        size = setup.size
        form = size.form_for(math.inf)
        checked = 0
        if isinstance(step.plant, Extended):
            self._traces += 1
            if self._traces > MOST_TRACES:
                raise UntraceableError("the model keeps changing, or its trace differs from it")
            tracer = tracer or Tracer()
            step = replace(step, plant=step.plant.using(tracer=tracer))
            self._checks = _checks_of(setup.noisy, tracer)
            checked = max(checks[-1][1].stop for checks in self._checks.values())
        angles = tuple(step.state_angles.tolist()), tuple(step.sensor_angles.tolist())
        design = setup.design_arrays(step, self.has_U_inf)
        options = (step.gate is not None, self.has_U_inf, "unobservable" in design, "low" in design)
        layout = Layout(form, size, len(setup.sensor_noise.shared), *angles, *options, checked)
        layout = layout._replace(further=self._further["predict"])
        if self._is_linear:
            routines = _linear_routines(layout)
            self.path = f"compiled: steps run {describe(form)}"
        else:
            compared = self._checks, self._beside_inputs, self._further
            routines = _routines(layout, step, *compared, tracer)
            self.path = f"traced: checked against the model at each step, and run {describe(form)}"
        if self.memory is None:
            self._block = np.zeros(sum(map(math.prod, layout.shapes.values())))
            self.memory = layout.views(self._block)
            self.memory.variances[:] = np.nan
            for name, array in design.items():
                if name != "Q_root":
                    getattr(self.memory, name)[:] = array
        self.step = step
        self.recorder = Recorder(form, size)
        self._predict, self._correct = (routine.bind(memory=self._block) for routine in routines)

    @functools.cached_property
    def _beside_inputs(self) -> Array:
        """The change of the inputs for the second comparison, where their slopes matter."""
        noisy = self._setup.noisy
        change = np.zeros(noisy.model.inputs.total)
        if noisy.G is None:
            sigma = np.minimum(standard_deviations_from_root(noisy.Q_root), 1.0)
            change[noisy.noise_inputs] = BESIDE * sigma * direction(len(sigma) + 1)[1:]
        return change

    def _checked(self, which: str, t: float) -> bool:
        """Take a nonlinear plant's step, if its functions still give what their traces do."""
        memory = self.memory
        model = self._setup.model
        checks = self._checks[which]
        if not checks or not math.isfinite(sum(memory.u.tolist())):
            return False
        assert isinstance(model, NonlinearModel)
        x = memory.x
        u = model.all_inputs(memory.u)
        params = model.params
        with np.errstate(all="ignore"):
            for trace, place in checks:
                here, beside = memory.true[:2, place]
                _call(trace.function, here, t, x.copy(), u.copy(), params)
                _call(trace.function, beside, t, x + memory.beside, u + self._beside_inputs, params)
            if self._further[which]:
                for k, (time, state) in enumerate(self._further_points(which, t)):
                    memory.further[k, 0] = time
                    memory.further[k, 1:] = state
                    for trace, place in checks:
                        true = memory.true[2 + k, place]
                        _call(trace.function, true, time, state.copy(), u.copy(), params)
        memory.t[0] = t
        if (self._predict if which == "predict" else self._correct)(1):
            return True
        if memory.is_stale[0]:
            self._renew(2 + self._further[which], checks[-1][1].stop)
        return False

    def _further_points(self, which: str, t: float) -> list[tuple[float, Array]]:
        """Return the sigma points, and Euler's guess at the middle and the end of the step."""
        memory = self.memory
        x = memory.x
        points = []
        if self.step.plant.has_sigma_points:
            # A diffuse estimate has none.
            U = memory.U if abs(memory.U).max() < DOUBLE.unknown else 0 * memory.U
            points = [(t, point) for point in sigma_points(Estimate(x, U, memory.streaks))[1:]]
        if which == "predict" and self._is_integrated:
            rate = memory.true[0, : len(x)]
            rate = rate if math.isfinite(sum(rate.tolist())) else 0.0
            dt = memory.dt.item()
            points += [(t + since, x + since * rate) for since in (dt / 2, dt)]
        return points

    def _renew(self, points: int, count: int) -> None:
        """Trace the model again. If it is the same, the difference was round-off or a fault."""
        true = self.memory.true[:points, :count].copy()
        traced = self.memory.traced[:points, :count]
        true[2:] = np.where(np.isfinite(true[2:]), true[2:], traced[2:])
        try:
            tracer = Tracer()
            before = self._checks
            now = _checks_of(self._setup.noisy, tracer)
        except UntraceableError:
            self._build()
            return
        pairs = (pair for which in now for pair in zip(before[which], now[which]))
        is_same = all(a.graph.signature == b.graph.signature for (a, _), (b, _) in pairs)
        if is_same and not differs(traced, true).any():
            slack = self.memory.slack[:points, :count]
            with np.errstate(invalid="ignore"):
                slack[:] = np.fmax(slack, 16 * abs(true - traced))
            slack[2:] = slack.max(axis=0)  # or each further point would ask for its own new trace
        else:
            self._build(tracer)


def _declined(count: int) -> int:
    return 0


def _call(function: Any, result: Array, *arguments: Any) -> None:
    """Write a function's values, or NaN if it fails. The step in NumPy then says why."""
    try:
        result[:] = np.asarray(function(*arguments), float).reshape(len(result))
    except Exception:
        result[:] = np.nan


def _beside(estimate: Estimate) -> Array:
    sigma = np.minimum(standard_deviations_from_root(estimate.U), 1 + abs(estimate.x))
    return BESIDE * sigma * direction(len(sigma))


def _checks_of(noisy: NoisyModel, tracer: Tracer) -> dict[str, list[tuple[Trace, slice]]]:
    """Return the traces that each step calls, with the place of their values."""
    traces = noisy.traces(tracer)
    checks = dict[str, list[tuple[Trace, slice]]]()
    for which, names in _CALLED.items():
        checks[which] = []
        start = 0
        for trace in (traces[name] for name in names if name in traces):
            checks[which].append((trace, slice(start, start + trace.size)))
            start += trace.size
    return checks


def _routines(
    layout: Layout,
    step: Filter | None = None,
    checks: Any = None,
    beside_inputs: Any = None,
    further: Any = None,
    tracer: Tracer | None = None,
) -> tuple[Routine, Routine]:
    """Record predict and correct. A linear plant is wholly in the memory, and needs no step."""
    take = layout.size.reader(layout.form)

    def record(which: str, program: Program, arrays: Any) -> None:
        memory = layout.views(arrays.memory)
        if step is None:
            sampled = Sampled(*map(take, (memory.A, memory.B, memory.c, memory.W)))
            outputs = take(memory.C), take(memory.D), take(memory.d)
            unobservable = take(memory.unobservable) if layout.has_unobservable else None
            plant: Any = Linear(lambda dt: sampled, *outputs, lambda: unobservable)
        else:
            plant = step.plant
            is_stale = _compare(plant.model, checks[which], memory, beside_inputs, further[which])
            memory.is_stale[0] = is_stale
            program.exit_if(is_stale, 1)
        angles = np.array(layout.state_angles, int), np.array(layout.sensor_angles, int)
        gate = take(memory.gate) if layout.gated else None
        bounds = Bounds(take(memory.low), take(memory.high)) if layout.bounded else None
        ordinary = Filter(
            plant, *angles, take(memory.large_sigma), gate, ordinary=True, bounds=bounds
        )
        estimate = Estimate(take(memory.x), triangle(take(memory.U)), take(memory.streaks))
        if layout.has_U_inf:
            estimate = estimate._replace(U_inf=take(memory.U_inf))
        t = memory.t[0]
        u = take(memory.u)
        y = take(memory.y)
        is_rare = (memory.is_ordinary[0] == 0) | ordinary.has_large_variance(estimate.U)
        is_rare = is_rare | np.logical_not(np.isfinite(u.sum() if len(u) else 0.0))
        if step is not None:
            program.exit_if(is_rare, 1)
        if which == "predict":
            after = ordinary.predict(estimate, t, memory.dt[0], u)
            program.exit_if(is_rare | np.logical_not(after.is_finite), 1)
        else:
            noise = SensorNoise(take(memory.r), take(memory.shared))
            correction = ordinary.correct(
                estimate, t, y, u, noise.with_variances(take(memory.variances))
            )
            is_rare = is_rare | correction.is_rare | np.isinf(y).any()
            program.exit_if(is_rare | correction.has_failed(y), 1)
            after = correction.estimate
            rows, alarm = innovation_summary(
                y, correction.innovation.nu, correction.innovation.variance, correction.used
            )
            for k, row in enumerate(rows):
                memory.innovation_summary[k] = row
            memory.alarm[0] = alarm
            memory.streaks[:] = after.streaks
        if step is not None:
            memory.beside[:] = _beside(after)
        memory.x[:] = after.x
        memory.U[:] = after.U
        if layout.has_U_inf and which == "predict":
            memory.U_inf[:] = after.U_inf

    fixed = {"memory": (sum(map(math.prod, layout.shapes.values())),)}
    predict, correct = (
        Routine(functools.partial(record, which), fixed, {}, layout.form, tracer)
        for which in ("predict", "correct")
    )
    return predict, correct


_linear_routines = functools.lru_cache(maxsize=32)(_routines)


def _compare(
    noisy: NoisyModel,
    checks: list[tuple[Trace, slice]],
    memory: Any,
    beside_inputs: Array,
    further: int,
) -> Any:
    """Record the traces' values at each point, and return whether any is not the true one."""
    x = unrolled(memory.x)
    u = noisy.model.all_inputs(unrolled(memory.u))
    t = memory.t[0]
    points = [(t, x, u), (t, x + unrolled(memory.beside), u + beside_inputs)]
    points += [(memory.further[k, 0], unrolled(memory.further[k, 1:]), u) for k in range(further)]
    is_stale = False
    for trace, place in checks:
        for k, point in enumerate(points):
            traced = trace.graph(trace.point(*point, noisy.params))
            true = unrolled(memory.true[k, place])
            slack = unrolled(memory.slack[k, place])
            memory.traced[k, place] = traced
            agrees = abs(traced - true) <= ROUNDING * abs(true) + slack
            # Beside the estimate the model need not be defined.
            is_excused = ~np.isfinite(true) & (k > 0 or ~np.isfinite(traced))
            is_stale = is_stale | (~(agrees | is_excused)).any()
    return is_stale
