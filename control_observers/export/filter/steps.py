"""Record a live filter's predict and correct as programs on the fields of its C struct."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...numerics.dense import Array
from ...numerics.filtering.estimate import Estimate
from ...numerics.filtering.large_variances import large_sigma_levels
from ...numerics.filtering.projection import Bounds
from ...numerics.filtering.square_root import MOST_WITHOUT_PIVOTS, gram, root, triangle
from ...numerics.filtering.step import Filter
from ...numerics.filtering.transforms import Linear, Sampled, SensorNoise, Transform
from ...numerics.integrate import RECORDED_STEPS, Integrator
from ...numerics.precision import Precision
from ...numerics.sampling import sampled_at
from ...numerics.staging import (
    MOST_UNROLLED_ENTRIES,
    alike,
    is_rolled,
    is_zero,
    named,
    section,
    span,
    unrolled,
    writable,
)
from ...symbolic.operations import Node
from ...symbolic.program import Form, Program, TooLong
from ...symbolic.rolled import Rolled
from ...symbolic.statements import Buffer, remove_dead_code, walk
from ..c_text import Constants, name_endings, precision_symbols
from ..settings import Setting, params_of
from .parts import FilterParts

#: The named constants that a filter may have, and what each is.
CONSTANTS = {
    "A": "the plant's A",
    "A_less_I": "A - I, which keeps the digits of a slow state",
    "B": "the plant's B, for the known inputs",
    "C": "the plant's C, for the sensors",
    "D": "the plant's D",
    "drift": "what the operating point adds to A x + B u",
    "y_offset": "what the operating point adds to C x + D u",
    "G": "how the process noise enters",
    "Q": "the density of the process noise, G QN G'",
    "W": "the process noise: W'W = G QN G'",
    "QN_root": "the noise on the inputs: QN_root' QN_root = QN",
    "r": "each sensor's standard deviation: the root of RN's diagonal",
    "RN_root": "the sensors' shared noise: RN_root' RN_root = RN",
    "gate": "in standard deviations",
    "x_low": "the lower bounds",
    "x_high": "the upper bounds",
}
#: A function with more operations than this is written as loops. Each takes about 5 bytes of flash.
MOST_UNROLLED = 11_000
#: Recording makes up to this many nodes for each operation that is kept.
RECORDED_FOR_EACH = 8
#: With more sensors than this, even a two-state filter's general step is shorter as loops.
MOST_UNROLLED_SENSORS = 3


class Steps:
    """The programs of one export. ``which`` is "predict" or "correct"."""

    def __init__(
        self, parts: FilterParts, settings: list[Setting], constants: Constants, tracer: Any
    ) -> None:
        self._parts = parts
        self._settings = settings
        self._constants = constants
        self._tracer = tracer
        self._refused = f"{constants.prefix.upper()}_REFUSED"
        self._needs_care = f"{constants.prefix.upper()}_NEEDS_CARE"

    def ordinary(self, which: str) -> Program:
        """Return the step for most calls. Unless it is large it is unrolled, so zeros are free."""
        try:
            program = self._record(which, "ordinary", True, RECORDED_FOR_EACH * MOST_UNROLLED)
            if operations(program) <= MOST_UNROLLED:
                return program
        except TooLong:
            pass
        return self._record(which, "ordinary", False)

    def general(self, which: str) -> Program:
        """Return the step for any call. It is written as loops, unless the filter `is_small`."""
        return self._record(which, "general", self.is_small and not self.has_diffuse_method(which))

    def finite(self, which: str) -> Program:
        """Do as `general`, for an estimate that has no diffuse part."""
        return self._record(which, "finite", self.is_small)

    def has_diffuse_method(self, which: str) -> bool:
        """Tell whether a diffuse estimate takes code of its own, and not just another tolerance."""
        plant = self._parts.step.plant
        return plant.iterates if which == "correct" else plant.has_sigma_points

    @property
    def is_small(self) -> bool:
        """Whether the general step can be unrolled, and is then nearly as quick as the ordinary."""
        parts = self._parts
        # Correlated readings join the state, and sigma points depend on the pivots.
        needs_pivots = len(parts.noise.shared) > 0 or parts.step.plant.has_sigma_points
        needs_pivots = needs_pivots or len(parts.estimate.x) > MOST_WITHOUT_PIVOTS
        return not needs_pivots and len(parts.model.sensors) <= MOST_UNROLLED_SENSORS

    def reset(self) -> Program:
        """Return the step that sets some estimates and variances. NaN keeps a state's own."""
        program = self._program()
        n = len(self._parts.estimate.x)
        x: Any = program.argument("s->x", (n,))
        low: Any = program.argument("s->low", (n,))
        U: Any = program.argument("s->root", (n, n))
        xhat: Any = program.argument("xhat", (n,))
        variances: Any = program.argument("variances", (n,))
        program.exit_if((np.isinf(xhat) | (variances < 0)).any(), self._refused)
        if (bounds := self._bounds(x)) is not None:
            program.exit_if(bounds.exclude(xhat), self._refused)

        section("P = P + W'W, once the states that have a new variance are taken out of P", x)
        precision = precision_symbols(program, self._constants.prefix)
        is_new = variances >= 0
        sigma = np.where(is_new, np.minimum(np.sqrt(variances), precision.diffuse), 0.0)
        W = writable(np.zeros((n, n)), U)
        for k in span(U, 0, n):
            W[k, k] = sigma[k]
        step = replace(self._parts.step, precision=precision)
        is_kept = np.isnan(xhat)
        after = step.reset(Estimate(x, U, np.zeros(0)), np.where(is_kept, x, xhat), is_new, W)
        U[:] = after.U
        x[:] = after.x
        low[:] = np.where(is_kept, low, 0.0)
        remove_dead_code(program.body)
        return program

    def is_diffuse(self) -> Program:
        """Return the test for a diffuse estimate, which the general steps share."""
        program = self._program()
        n = len(self._parts.estimate.x)
        precision = precision_symbols(program, self._constants.prefix)
        step = replace(self._parts.step, precision=precision)
        entries: Any = program.argument("s->root", (n * n,))
        for k in span(entries, 0, n * n):
            program.exit_if(step.is_diffuse(unrolled(entries[:, None][k])), 1)
        return program

    def _program(self, *longest: int) -> Program:
        model = self._parts.model
        program = Program(Form.NATIVE, self._tracer, *longest)
        signals = {"x": model.states, "y": model.sensors.labels, "u": model.inputs.labels}
        program.labels = name_endings(signals)
        return program

    def _record(self, which: str, kind: str, is_unrolled: bool, *longest: int) -> Program:
        program = self._program(*longest)
        parts = self._parts
        ordinary = kind == "ordinary"
        n = len(parts.estimate.x)
        p = len(parts.model.sensors)
        m = len(parts.model.inputs)

        def read(place: Any, stem: str, signal: str = "") -> Array:
            return named(stem, unrolled(place), signal) if is_unrolled else place

        shapes = {"x": (n,), "low": (n,), "root": (n, n)}
        shapes |= dict.fromkeys(["streak", "rejected", "innovation", "innovation_variance"], (p,))
        state = {name: program.argument(f"s->{name}", shape) for name, shape in shapes.items()}
        values = {setting.key: setting.read(program) for setting in self._settings}
        x = read(state["x"], "x", "x")
        U = read(state["root"], "U")
        u = read(program.argument("u", (m,)), "u", "u")
        t = program.leaf("named", f"({self._constants.real})s->time")
        step = self._filter(program, values, ordinary, x)

        section("Round-off needs care where a variance is far beyond what the sensors resolve", x)
        if ordinary:
            # A triangular root is what makes the step short. Firmware may have set any other.
            program.exit_if(_is_not_triangular(U), self._needs_care)
            U = triangle(U)
            program.exit_if(step.has_large_variance(U), self._needs_care)
        diffuse: Any = False
        if kind == "general":
            call = f"{self._constants.prefix}_is_diffuse(s)"
            diffuse = named("is_diffuse", program.leaf("named", call, logical=True))
        streaks = np.zeros(p) if step.gate is None else read(state["streak"], "streak", "y")
        estimate = Estimate(x, U, streaks, diffuse, low=read(state["low"], "compensation", "x"))

        if which == "predict":
            dt = 1.0 if parts.model.dt else program.node("constant", (), "dt")
            after = step.predict(estimate, t, dt, u)
            section("Keep the result, if it is finite", x)
            program.exit_if(np.logical_not(after.is_finite), self._refused)
        else:
            y = read(program.argument("y", (p,)), "y", "y")
            variances = read(program.argument("variances", (p,)), "given_variance", "y")
            section("The sensors' noise: R = diag(r)^2 + shared' shared", x)
            noise = self._sensor_noise(values, step.precision, x).with_variances(variances)
            named("r", noise.r, "y")
            correction = step.correct(estimate, t, y, u, noise)
            section("Keep the result, if it is finite", x)
            if ordinary:
                program.exit_if(correction.recovered.any(), self._needs_care)
            program.exit_if(correction.has_failed(y), self._refused)
            after = correction.estimate
            state["innovation"][:] = correction.innovation.nu
            state["innovation_variance"][:] = named("S", correction.innovation.variance, "y")
            if step.gate is not None:
                state["rejected"][:] = ~correction.used
                state["streak"][:] = after.streaks
        new_U = named("new_U", after.U)
        if ordinary and is_unrolled:
            for i in range(n):  # below the diagonal the root is zero already, and stays so
                assert is_zero(new_U[i, :i])
                state["root"][i, i:] = new_U[i, i:]
        else:
            state["root"][:] = new_U
        state["x"][:] = after.x
        state["low"][:] = after.low
        remove_dead_code(program.body)
        return program

    def _filter(self, program: Program, values: dict[Any, Any], ordinary: bool, x: Array) -> Filter:
        """Return the filter with the levels of the C type, and with firmware's settings."""
        parts = self._parts
        precision = precision_symbols(program, self._constants.prefix)
        if isinstance(parts.step.plant, Linear):
            plant: Transform = self._linear(parts.step.plant, values, precision, x)
        else:
            model = parts.step.plant.model
            changes = {"params": model.params | params_of(values)}
            if ordinary:
                changes["decline"] = partial(program.exit_if, status=self._needs_care)
            if "QN" in values:
                changes["Q_root"] = _root_of(values["QN"], precision)
            elif model.G is not None:
                W = self._constant("W", model.Q_root @ model.G.T, unrolled(x))
                changes |= {"Q_root": W, "G": np.eye(len(x))}
            elif model.Q.any():
                changes["Q_root"] = self._constant("QN_root", model.Q_root, unrolled(x))
            integrator = Integrator(precision.integration, "", precision.resolution, RECORDED_STEPS)
            plant = parts.step.plant.using(integrator, precision=precision, **changes)
        large_sigma = named("large_sigma", large_sigma_levels(parts.resolutions, precision), "x")
        gate: Any = values.get("gate")
        if gate is None and parts.step.gate is not None:
            gate = self._constant("gate", parts.step.gate, x)
        return replace(
            parts.step,
            plant=plant,
            large_sigma=alike(large_sigma, x),
            gate=alike(gate, x) if np.shape(gate) else gate,
            bounds=self._bounds(x),
            precision=precision,
            ordinary=ordinary,
        )

    def _linear(
        self, plant: Linear, values: dict[Any, Any], precision: Precision, x: Array
    ) -> Linear:
        assert self._parts.linear is not None
        A, B, c, Q, G, _ = self._parts.linear
        identity = np.eye(len(A))
        tuned_W = None
        if "QN" in values and G is not None:
            tuned_W = _root_of(values["QN"], precision) @ self._constant("G", G, unrolled(x)).T

        def discrete(dt: Any) -> Sampled:
            W = root(Q)
            return Sampled(
                A=self._constant("A", A, x),
                B=self._constant("B", B, x),
                c=self._constant("drift", c, x),
                W=self._constant("W", W[W.any(axis=1)], x) if tuned_W is None else tuned_W,
                E=self._constant("A_less_I", A - identity, x),
            )

        def continuous(dt: Any) -> Sampled:
            def matrices(like: Array) -> tuple[Array, Array, Array]:
                drift = self._constant("drift", c, like)[:, None]
                inputs = np.concatenate([self._constant("B", B, like), drift], axis=1)
                density = self._constant("Q", Q, like) if tuned_W is None else gram(tuned_W)
                return self._constant("A", A, like), inputs, density

            section("Sample the plant over dt, by the series of exp(A dt) and of its noise", x)
            E, held, noise = sampled_at(A, matrices, dt, x)
            section("x = exp(A dt) x + Bd u, with the noise W'W = Qd", x)
            return Sampled(identity + E, held[:, :-1], held[:, -1], root(noise, precision), E)

        return Linear(
            discrete if self._parts.model.dt else continuous,
            self._constant("C", plant.C, x),
            self._constant("D", plant.D, x),
            self._constant("y_offset", plant.d, x),
            plant.unobservable,
        )

    def _sensor_noise(self, values: dict[Any, Any], precision: Precision, x: Array) -> SensorNoise:
        if "RN" in values:
            r, shared = SensorNoise.of(_root_of(values["RN"], precision))
        else:
            r = self._constant("r", self._parts.noise.r, x)
            shared = self._constant("RN_root", self._parts.noise.shared, x)
        return SensorNoise(alike(r, x), alike(shared, x) if shared.size else shared)

    def _bounds(self, x: Array) -> Bounds | None:
        bounds = self._parts.step.bounds
        if bounds is None:
            return None
        low = self._constant("x_low", bounds.low, x)
        high = self._constant("x_high", bounds.high, x)
        return Bounds(alike(low, x), alike(high, x))

    def _constant(self, label: str, values: Any, like: Any) -> Any:
        """Return one of the design's `CONSTANTS` by its name, as the kind of array of another."""
        values = np.asarray(values, float)
        program = like.program
        if not values.any():
            return values
        if is_rolled(like) and values.ndim:
            name = self._constants.array(label, values, CONSTANTS[label])
            columns = values.shape[1] if values.ndim == 2 else 0
            buffer = Buffer(name, values.size, "argument", columns=columns)
            return Rolled.over(program, buffer, values.shape)
        if np.count_nonzero(values) > MOST_UNROLLED_ENTRIES:
            return values
        return self._constants.symbols(program, label, values, CONSTANTS[label])


def operations(program: Program) -> int:
    """Return how many operations a program's text has."""
    return sum(isinstance(statement, Node) for statement in walk(program.body))


def _root_of(covariance: Array, precision: Precision) -> Array:
    """Return the root of a tunable covariance, which is a vector if it is diagonal."""
    if covariance.ndim == 1:
        return np.eye(len(covariance)) * np.sqrt(covariance)
    return root(covariance, precision)


def _is_not_triangular(U: Any) -> Any:
    total = U.writable(np.zeros(1))
    for i in span(U, 1, len(U)):
        for j in span(U, 0, i):
            total += U[i, j] * U[i, j]
    return total[0] != 0
