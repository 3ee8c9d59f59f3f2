"""Record a live filter's predict and correct as programs on the fields of its C struct."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...numerics.angles import NO_ANGLES
from ...numerics.dense import Array
from ...numerics.filtering.estimate import Estimate
from ...numerics.filtering.large_variances import large_sigma_levels
from ...numerics.filtering.projection import Bounds
from ...numerics.filtering.square_root import root, triangle
from ...numerics.filtering.step import Filter
from ...numerics.filtering.transforms import Linear, Sampled, SensorNoise, Transform
from ...numerics.integrate import RECORDED_STEPS, Integrator
from ...numerics.precision import Precision
from ...numerics.sampling import sampled_at
from ...numerics.staging import alike, span, unrolled, writable
from ...symbolic.operations import Node
from ...symbolic.program import Form, Program, TooLong
from ...symbolic.statements import remove_dead_code, walk
from ..c_text import precision_symbols
from ..settings import Setting, params_of
from .parts import FilterParts

#: What a recorded function returns if it refuses a call, and if the call needs the general one.
REFUSED = 1
NEEDS_CARE = 2
#: A function with more operations than this is written as loops. Each takes about 5 bytes of flash.
MOST_UNROLLED = 11_000
#: Recording makes up to this many nodes for each operation that is kept.
RECORDED_FOR_EACH = 8


class Steps:
    """The programs of one export. ``which`` is "predict" or "correct"."""

    def __init__(
        self, parts: FilterParts, settings: list[Setting], name: str, real: str, tracer: Any
    ) -> None:
        self._name = name
        self._parts = parts
        self._settings = settings
        self._real = real
        self._tracer = tracer

    def ordinary(self, which: str) -> Program:
        """Return the step for most calls. Unless it is large it is unrolled, so zeros are free."""
        try:
            program = self._record(which, True, unrolled, RECORDED_FOR_EACH * MOST_UNROLLED)
            if operations(program) <= MOST_UNROLLED:
                return program
        except TooLong:
            pass
        return self._record(which, True, lambda array: array)

    def general(self, which: str) -> Program:
        """Return the step for any call, as loops."""
        return self._record(which, False, lambda array: array)

    def reset(self) -> Program:
        """Return the step that gives some states new variances. NaN keeps a state's own."""
        program = Program(Form.NATIVE)
        n = len(self._parts.estimate.x)
        x: Any
        U: Any
        x, U, variances = (
            program.argument(*declaration)
            for declaration in (("s->x", (n,)), ("s->root", (n, n)), ("variances", (n,)))
        )
        precision = precision_symbols(program, self._name)
        is_new = variances >= 0
        sigma = np.where(is_new, np.minimum(np.sqrt(variances), precision.diffuse), 0.0)
        W = writable(np.zeros((n, n)), U)
        for k in span(U, 0, n):
            W[k, k] = sigma[k]
        step = replace(self._parts.step, precision=precision, state_angles=NO_ANGLES)
        U[:] = step.reset(Estimate(x, U, np.zeros(0)), x, is_new, W).U
        remove_dead_code(program.body)
        return program

    def _record(self, which: str, ordinary: bool, take: Any, *longest: int) -> Program:
        program = Program(Form.NATIVE, self._tracer, *longest)
        parts = self._parts
        n = len(parts.estimate.x)
        p = len(parts.model.sensors)
        m = len(parts.model.inputs)
        shapes = {"x": (n,), "low": (n,), "root": (n, n)}
        shapes |= dict.fromkeys(["streak", "rejected", "innovation", "innovation_variance"], (p,))
        state = {name: program.argument(f"s->{name}", shape) for name, shape in shapes.items()}
        values = {setting.key: setting.read(program) for setting in self._settings}
        step = self._filter(program, values, ordinary, take(state["x"]))
        t = program.leaf("named", f"({self._real})s->time")
        u = take(program.argument("u", (m,)))

        U = take(state["root"])
        if ordinary:
            # A triangular root is what makes the step short. Firmware may have set any other.
            program.exit_if(_is_not_triangular(U), NEEDS_CARE)
            U = triangle(U)
            program.exit_if(step.has_large_variance(U), NEEDS_CARE)
        diffuse = False if ordinary else step.is_diffuse(U)
        estimate = Estimate(
            take(state["x"]), U, take(state["streak"]), diffuse, low=take(state["low"])
        )

        if which == "predict":
            dt = 1.0 if parts.model.dt else program.leaf("named", "dt")
            after = step.predict(estimate, t, dt, u)
            program.exit_if(np.logical_not(after.is_finite), REFUSED)
        else:
            y, variances = (take(program.argument(name, (p,))) for name in ("y", "variances"))
            noise = parts.noise
            if "RN" in values:
                noise = SensorNoise.of(_root_of(values["RN"], step.precision))
            noise = SensorNoise(
                *(alike(setting, y) if setting.size else setting for setting in noise)
            )
            correction = step.correct(estimate, t, y, u, noise.with_variances(variances))
            if ordinary:
                program.exit_if(correction.recovered.any(), NEEDS_CARE)
            program.exit_if(correction.has_failed(y), REFUSED)
            after = correction.estimate
            present = np.isfinite(y)
            state["innovation"][:] = np.where(present, correction.innovation.nu, np.nan)
            state["innovation_variance"][:] = np.where(
                present, correction.innovation.variance, np.nan
            )
            if step.gate is not None:
                state["rejected"][:] = present & ~correction.used
                state["streak"][:] = after.streaks
        state["root"][:] = after.U
        state["x"][:] = after.x
        state["low"][:] = after.low
        remove_dead_code(program.body)
        return program

    def _filter(self, program: Program, values: dict[Any, Any], ordinary: bool, x: Array) -> Filter:
        """Return the filter with the levels of the C type, and with firmware's settings."""
        parts = self._parts
        precision = precision_symbols(program, self._name)
        if isinstance(parts.step.plant, Linear):
            plant: Transform = self._linear(parts.step.plant, values, precision, x)
        else:
            changes = {"params": parts.step.plant.model.params | params_of(values)}
            if ordinary:
                changes["decline"] = partial(program.exit_if, status=NEEDS_CARE)
            if "QN" in values:
                changes["Q_root"] = _root_of(values["QN"], precision)
            integrator = Integrator(precision.integration, "", precision.resolution, RECORDED_STEPS)
            plant = parts.step.plant.using(integrator, precision=precision, **changes)
        gate = values.get("gate", parts.step.gate)
        return replace(
            parts.step,
            plant=plant,
            large_sigma=alike(large_sigma_levels(parts.resolutions, precision), x),
            gate=alike(gate, x) if np.ndim(gate) else gate,
            bounds=parts.step.bounds and Bounds(*(alike(bound, x) for bound in parts.step.bounds)),
            precision=precision,
            ordinary=ordinary,
        )

    def _linear(
        self, plant: Linear, values: dict[Any, Any], precision: Precision, x: Array
    ) -> Linear:
        assert self._parts.linear is not None
        A, B, c, Q, G, _ = self._parts.linear
        identity = np.eye(len(A))
        is_tuned = "QN" in values
        W = _root_of(values["QN"], precision) @ G.T if is_tuned and G is not None else root(Q)

        def sampled(dt: Any) -> Sampled:
            if self._parts.model.dt:
                return Sampled(A, B, c, W if is_tuned else W[W.any(axis=1)], A - identity)
            density = W.T @ W if is_tuned else Q
            E, held, noise = sampled_at(A, np.column_stack([B, c]), density, dt, x)
            return Sampled(identity + E, held[:, :-1], held[:, -1], root(noise, precision), E)

        return Linear(sampled, plant.C, plant.D, plant.d, plant.unobservable)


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
