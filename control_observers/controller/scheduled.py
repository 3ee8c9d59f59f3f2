"""The step of a scheduled controller: the one `Step`, with the matrices at the variable.

Gains and operating points that follow a measurement would add feedback of their own, and would
make the input jump as the variable moves. So where there are integrators, they take up what the
move changes in the input. That is the velocity form (Kaminer and others, 1995): near an equilibrium
the loop is the frozen design's. References are absolute values.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..model.nonlinear_plant import Params
from ..numerics.dense import Array
from ..numerics.staging import named, section
from ..observer.scheduled import ScheduledDynamics
from .algebraic_loop import solve_linear
from .step import Action, Sample, State, Step


@dataclass(frozen=True)
class ScheduledStep(Step):
    """Its own law, limits and operating point are the first point's, and give only the form."""

    observer: ScheduledDynamics

    def frozen(self, values: dict[str, Any]) -> Step:
        """Return the step with some interpolated values, which has no anti-windup yet."""

        def interpolated(label: str, *_: Any) -> Any:
            return values[label]

        observer = self.observer.frozen(values)
        limits = self.limits and self.limits.with_constants(interpolated)
        if limits and limits.rates:
            limits = replace(limits, rates=replace(limits.rates, horizon=values["horizon"]))
        law = self.law.with_constants(interpolated)
        return Step(observer, law, observer.point, limits, None, self.wrapping)

    def with_anti_windup(self, frozen: Step, values: dict[str, Any]) -> Step:
        """Return a `frozen` step with the anti-windup for its own gain."""
        if self.anti_windup is None:
            return frozen
        method = self.anti_windup.retuned(frozen.law.Ki, frozen.limits)
        largest = values.get("largest_error")
        method = replace(
            method, rate=values.get("tracking_rate"), largest_error=largest, is_tuned=False
        )
        return replace(frozen, anti_windup=method)

    def control(
        self, state: State, sample: Sample, sense: Callable[[Array], Array] | None = None
    ) -> Action:
        """Do as `Step.control`."""
        if sense is not None and (self.observer.direct or self.law.compensator):
            # The variable, and the integrators that follow it, do not wait for the input.
            sample = sample._replace(y=sense(self.u0))
        step, state, sample = self._now(state, sample)
        return step.control(state, sample, sense)

    def update(self, state: State, sample: Sample, action: Action) -> State:
        """Do as `Step.update`."""
        step, moved, deviations = self._now(state, sample)
        following = step.update(moved, deviations, action)
        if not self.law.discrete:
            following = following._replace(
                xi=following.xi + (moved.xi - state.xi) / self.observer.lag
            )
        return following._replace(z=self.advance(state, sample, action.u))

    def start(self, t: Any, guess: Array, y: Array | None, inputs: Array, params: Params) -> State:
        """Do as `Step.start`. A continuous rate limiter cannot wait for the first sample."""
        state = super().start(t, guess, y, inputs, params)
        if self.law.discrete or y is None or not np.array_equal(state.previous, self.u0):
            return state
        values = self.observer.tables.at(self.observer.variable(state.z, y, inputs))
        return state._replace(previous=self.frozen(values).u0)

    def bumpless(self, state: State, sample: Sample, u: Array, Ki_inverse: Array) -> State:
        """Do as `Step.bumpless`, with the gain at the variable."""
        step, moved, sample = self._now(state, sample)
        moved = moved._replace(xi=state.xi)  # at a start the variable has not moved
        return state._replace(xi=step.bumpless(moved, sample, u, _inverse(step.law.Ki)).xi)

    def prepare(self, state: State, sample: Sample) -> None:
        """Do as `Step.prepare`."""
        self._now(state, sample)

    def unwinding(self, params: Params, Ki_inverse: Array) -> Step:
        """Return the step as it is: a schedule keeps whole turns."""
        return self

    def sample_at_rest(self, params: Params) -> Sample:
        """Return what the controller is given at the first operating point."""
        return super().sample_at_rest(params)._replace(r=self.observer.tables.rows["r_op"][0])

    def _now(self, state: State, sample: Sample) -> tuple[Step, State, Sample]:
        """Return the frozen step, with the state and the sample as it takes them."""
        observer = self.observer
        inputs = self.law.inputs(self.u0, sample.w)
        variable = observer.variable(state.z, sample.y, inputs)
        sample = sample._replace(w=observer.completed(inputs, variable)[self.law.undriven])
        values = observer.tables.at(variable)
        step = self.with_anti_windup(self.frozen(values), values)
        now = sample._replace(r=named("r_deviation", sample.r - values["r_op"], "r"))
        moved = state._replace(z=observer.deviation(state.z, step.point))
        if len(state.previous) and self.law.discrete:
            section(
                "At a start with no input given, rate limits count from this operating point", now.r
            )
            is_default = observer.is_first_sample(state.z) & (state.previous == self.u0).all()
            moved = moved._replace(previous=np.where(is_default, step.u0, state.previous))
        if not self.law.integrated:
            return step, moved, now

        xhat = named("estimate", step.estimate(moved, now, step.u0), "x")
        v = step.unsaturated(now, xhat, state.xi)
        earlier = observer.tables.at(observer.earlier_variable(state.z, variable))
        before = sample._replace(r=named("earlier_r", sample.r - earlier["r_op"], "r"))
        v_before = named("earlier_v", self.frozen(earlier).unsaturated(before, xhat, state.xi), "u")
        section("Velocity form: the integrators take up what the variable's move changes in v", v)
        integrators, *others = self.law.parts(state.xi)
        taken_up = named(
            "taken_up", _inverse(step.law.Ki) @ named("jump", v - v_before, "u"), "error"
        )
        return step, moved._replace(xi=np.concatenate([integrators + taken_up, *others])), now


def _inverse(Ki: Array) -> Array:
    """Return the least change of the integrators that lowers each input by one."""
    if Ki.shape[0] == Ki.shape[1]:
        return named("Ki_inverse", solve_linear(Ki, np.eye(len(Ki))))
    return named("Ki_inverse", solve_linear(Ki.T @ Ki, Ki.T))
