"""A linear controller in Lur'e form: matrices, and a limiter that holds all that is not linear."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..model.operating_point import OperatingPoint
from ..model.plant import LinearModel
from ..model.signals import Angles
from ..model.systems import Matrices
from ..numerics.dense import Array, split
from ..numerics.frequency.response import Response
from ..numerics.interconnection import selected
from ..observer.dynamics import ObserverDynamics
from ..observer.equations import Equations
from ..observer.linear_dynamics import LinearDynamics
from ..symbolic.graph import Graph
from ..symbolic.libraries import casadi
from ..symbolic.program import Form, Program
from ..symbolic.symbols import objects
from .algebraic_loop import solve_linear_loop
from .law import Law
from .step import Action, Sample, State, Step


def law_on_columns(model: LinearModel, law: Law) -> Step:
    """Return the step of a linear law alone, for deviations with a column for each case."""
    return Step(ObserverDynamics(), law, OperatingPoint.of(None, model).zero_columns())


def step_on_columns(model: LinearModel, equations: Equations, law: Law, live: bool = False) -> Step:
    """Do as `law_on_columns`, with a linear observer."""
    point = OperatingPoint.of(None, model)
    observer = LinearDynamics(model, equations, point, Angles.stored(None), live).on_columns()
    return Step(observer, law, observer.point)


def sample_on_columns(law: Law, r: Array, y: Array, w: Array, transit: Array) -> Sample:
    """Return a sample of signals that are matrices. The last is empty without a predictor."""
    return Sample(0.0, r, y, w, {}, law.predictor.as_transit(transit) if law.predictor else None)


class Maps(NamedTuple):
    """A linear controller cut at its output: matrices on ``[z, xi, r, y, w, transit, u]``.

    It is cut at a predictor's pending inputs too, so that it stays small however long the delay.
    """

    advance: Array
    unsaturated: Array
    estimate: Array
    law: Law

    @classmethod
    def of(cls, model: LinearModel, equations: Equations, law: Law) -> "Maps":
        """Return the maps of an observer under a law, by taking its step on unit vectors."""
        step = step_on_columns(model, equations, law)
        sizes = [len(equations.F), law.order, law.Kf.shape[1], len(equations.D), len(law.undriven)]
        z, xi, r, y, w, transit, u = unit_signals(*sizes, law.transit_size, len(law.actuators))
        state = State(z, xi, previous=u[:0], pending=u[:0])
        sample = sample_on_columns(law, r, y, w, transit)
        xhat = step.estimate(state, sample, u)
        v = step.unsaturated(sample, xhat, xi)
        return cls(np.vstack(step.update(state, sample, Action(u, u, v, xhat))), v, xhat, law)

    @property
    def loop_gain(self) -> Array:
        """The gain of the algebraic loop, from ``u`` through the plant's feedthrough."""
        return self.unsaturated[:, self.unsaturated.shape[1] - len(self.unsaturated) :]

    def unlimited(self) -> Matrices:
        """Return ``A, B, C, D`` from ``[r, y, w, transit]`` to ``u``, with no limits."""
        why = (
            "The estimate depends on u through the plant's feedthrough D, and I - K N D is "
            "singular. Change K or the observer, or use a full-order observer in prediction form."
        )
        order = len(self.advance)
        rest = self.unsaturated.shape[1] - len(self.unsaturated)
        u = solve_linear_loop(self.loop_gain, self.unsaturated[:, :rest], why)
        advance = self.advance[:, :rest] + self.advance[:, rest:] @ u
        return advance[:, :order], advance[:, order:], u[:, :order], u[:, order:]

    def closed(self) -> Matrices:
        """Return the system from ``[r, y, w]`` to ``u``, with any pending inputs as states."""
        predictor = self.law.predictor
        return predictor.with_delay_states(self.unlimited()) if predictor else self.unlimited()

    def compensator(self) -> Matrices:
        """Return the map from ``y`` to ``-u``."""
        return selected(self.closed(), list(range(len(self.unsaturated))), self._sensors, -1)

    def compensator_along(self, frequencies: Array) -> Array:
        """Return the stack of responses of the `compensator`."""
        H = Response(*self.unlimited(), self.law.discrete).along(frequencies)
        from_y = -H[:, :, self._sensors]
        if self.law.predictor is None:
            return from_y
        round_pending = H[:, :, -self.law.transit_size :] @ self.law.predictor.along(frequencies)
        return np.linalg.solve(np.eye(H.shape[1]) - round_pending, from_y)

    @property
    def _sensors(self) -> list[int]:
        """The positions of ``y`` among the inputs."""
        law = self.law
        after = len(law.undriven) + law.transit_size + len(law.actuators)
        return list(range(law.Kf.shape[1], self.advance.shape[1] - len(self.advance) - after))


class Limiter:
    """The function from ``[v, error, previous]`` to ``[u, integrand, previous']``.

    ``feedthrough`` is the gain from ``u`` to a part of the tracking error that is yet to be added.
    """

    def __init__(self, step: Step, feedthrough: Array | None = None) -> None:
        self._step = step
        self._feedthrough = feedthrough
        m = len(step.law.actuators)
        has_rates = step.limits and step.limits.rates
        self.sizes = (m, len(step.law.integrated), m if has_rates else 0)

    def __call__(self, given: Array) -> Array:
        """Evaluate it on numbers or symbols."""
        step = self._step
        m, count, _ = self.sizes
        v = given[:m]
        error = given[m : m + count]
        previous = given[m + count :]
        u, limited = step.saturate(v, previous)
        if self._feedthrough is not None:
            error = error + self._feedthrough @ u
        integrand = step.integrand(error, v, limited)
        return np.concatenate([u, integrand, step.remember(limited, previous)])

    @cached_property
    def graph(self) -> Graph:
        """Its record."""
        inputs = Program(Form.GRAPH).inputs(sum(self.sizes))
        return Graph(list(inputs), list(objects(self(inputs))))

    def branches(self, given: Array) -> Array:
        """Return the outcome of each of its comparisons, which tell its affine pieces apart."""
        conditions = self._conditions
        if conditions.outputs and casadi.is_usable():
            return conditions(given)
        return conditions.at_rows(given[None])

    @cached_property
    def _conditions(self) -> Graph:
        return self.graph.conditions()

    def bound(self, given: Array, results: Array) -> Callable[[], object]:
        """Return a quick function that evaluates it from one array into another."""
        if self._step.limits is None and self._feedthrough is None:
            return lambda: np.copyto(results, given)
        if casadi.is_usable():
            return self.graph.bound(given, results)
        return lambda: np.copyto(results, self(given))


def unit_signals(*sizes: int) -> list[Array]:
    """Return each of some signals as the matrix that picks it from the vector of them all."""
    return split(np.eye(sum(sizes)), list(sizes))
