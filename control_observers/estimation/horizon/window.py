"""A window of the latest samples, and the most likely states in it. They solve::

    minimise    |x[0] - xbar|^2 / P  +  sum |w[k]|^2 / Q  +  sum |y[k] - h(x[k])|^2 / R
    subject to  x[k+1] = f(x[k], u[k]) + w[k],    low <= x[k] <= high

The first term is the arrival cost. Its ``xbar`` and ``P`` come from the filter's own step, which
takes in each sample that leaves the window, linearised at that sample's last estimate.

The method is Gauss and Newton's sequential quadratic programming. Each iteration filters and
smooths the window, linearised at the last trajectory; and if that leaves the bounds, a quadratic
program brings it back.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...numerics.angles import wrapped_at
from ...numerics.dense import Array
from ...numerics.filtering.estimate import Estimate
from ...numerics.filtering.smoother import Smoothed
from ...numerics.filtering.square_root import standard_deviations_from_root
from ...numerics.filtering.step import Correction, Filter
from ...numerics.precision import DOUBLE
from ..kalman.arguments import Recorder
from ..kalman.early import Event
from ..kalman.sample import Row
from ..kalman.setup import FilterModel
from ..kalman.smoothing import smooth_block
from .linearised import LinearisedPass
from .programs import least_change

#: The iteration ends when it moves by this share of a standard deviation, or after so many steps.
CONVERGED = 1e-3
MOST_ITERATIONS = 40
#: While a start is diffuse the window grows, up to this many samples. And rows that share a time
#: count as one step, up to this many.
LONGEST_START = 50
ROWS_A_STEP = 10

NOT_CONVERGED = (
    "The estimate there is the best that was found within the bounds. Check that the model can "
    "stay within them; if it only just can, give those states some process noise."
)


class Window(NamedTuple):
    """The estimate before the first sample's readings, the samples, and their latest estimates."""

    arrival: Estimate
    rows: Row
    points: Array

    @classmethod
    def at(cls, estimate: Estimate, t: float, m: int) -> "Window":
        """Return a window of one sample with no readings, for a plant with ``m`` inputs."""
        none = np.full((1, len(estimate.streaks)), np.nan)
        zero = np.zeros((1, 1))
        u = np.zeros((1, m))
        rows = Row(zero + t, zero, zero + t, u, u, none, none)
        return cls(estimate._replace(smoother_gain=None), rows, estimate.mean[None])

    def with_prediction(self, event: Event, x: Array) -> "Window":
        """Add a sample with no readings, for a prediction from the estimate ``x``."""
        none = np.full(self.rows.y.shape[1], np.nan)
        t = np.array([event.t])
        dt = np.array([event.dt])
        row = Row(t, dt, t + dt, event.u, event.u, none, none)
        return Window(self.arrival, _appended(self.rows, row), np.vstack([self.points[:-1], x, x]))

    def with_readings(self, event: Event, y: Array, x: Array) -> "Window":
        """Put some readings in the last sample, or if that has some in another of its time."""
        rows = self.rows
        points = self.points
        t = np.array([event.t])
        variances = np.full(len(y), np.nan) if event.variances is None else event.variances
        row = Row(t, np.zeros(1), t, event.u, event.u, y, variances)
        if np.isnan(rows.y[-1]).all():
            row = row._replace(
                t_before=rows.t_before[-1], dt=rows.dt[-1], u_before=rows.u_before[-1]
            )
            rows = Row(*(column[:-1] for column in rows))
            points = points[:-1]
        return Window(self.arrival, _appended(rows, row), np.vstack([points, x]))


class Solution(NamedTuple):
    """The states of a window, and the filter's last estimate when it is linearised at them."""

    points: Array
    last: Estimate
    converged: bool
    covariance: Array | None = None


class Horizon:
    """Solves the windows of one filter."""

    def __init__(self, setup: FilterModel, step: Filter, recorder: Recorder | None) -> None:
        self.step = step
        self._steps = setup.horizon
        self._recorder = recorder
        self._pass = LinearisedPass(setup, replace(step, gate=None, bounds=None), recorder)

    def after_correction(
        self, window: Window, event: Event, correction: Correction
    ) -> tuple[Correction, Window, bool]:
        """Replace the filter's own correction by the window's; and tell whether that converged."""
        assert event.y is not None
        estimate = correction.estimate
        y = np.where(correction.used, event.y, np.nan)
        if correction.recovered.any():  # the samples before a jump say nothing of those after it
            return correction, Window.at(estimate, event.t, len(event.u)), True
        window = window.with_readings(event, y, estimate.mean)
        if np.isnan(y).all():
            return correction, window, True
        window = self.shortened(window)
        solution = self.solve(window, CONVERGED)
        if solution is None:
            return correction, window, False
        x = wrapped_at(solution.points[-1], self.step.state_angles)
        estimate = Estimate(x, solution.last.U, estimate.streaks, solution.last.diffuse)
        return (
            correction._replace(estimate=estimate),
            window._replace(points=solution.points),
            solution.converged,
        )

    def shortened(self, window: Window) -> Window:
        """Move the samples that are past the horizon into the arrival cost."""
        arrival, rows, points = window
        steps = max(self._steps, LONGEST_START) if arrival.diffuse else self._steps
        (starts,) = np.nonzero(rows.dt[:, 0] > 0)
        first = starts[-steps - 1] if len(starts) > steps else 0
        first = max(first, len(points) - ROWS_A_STEP * (steps + 1))
        if first == 0:
            return window
        leaving = Row(*(column[: first + 1].copy() for column in rows))
        leaving.y[-1] = np.nan
        staying = Row(*(column[first:].copy() for column in rows))
        staying.dt[0] = 0
        return Window(self._pass(arrival, leaving, points[: first + 1])[2], staying, points[first:])

    def solve(self, window: Window, tolerance: float, covariance: bool = False) -> Solution | None:
        """Iterate from the window's own points. None if not even one iteration can be made."""
        step = self.step
        points = window.points
        solution = None
        share = 1.0
        earlier = np.zeros(points.shape)
        for _ in range(MOST_ITERATIONS):
            try:
                step_solution = self._linear_solution(window, points, covariance)
            except ValueError:  # it has left the model's domain
                step_solution = None
            if step_solution is None and solution is None:
                return None
            if step_solution is None:
                assert solution is not None
                points = (points + solution.points) / 2
                share = share / 2
                continue
            sigma = np.minimum(
                standard_deviations_from_root(step_solution.last.U), 1 + abs(points[-1])
            )
            change = wrapped_at(step_solution.points - points, step.state_angles)
            scaled = change / (
                tolerance * sigma + 100 * DOUBLE.round_off * abs(points) + DOUBLE.tiny
            )
            if step.plant.linear or abs(scaled).max() <= 1:
                return step_solution
            # Steps that swing to and fro are too long.
            swings = np.vdot(scaled, earlier) < -0.5 * np.vdot(earlier, earlier)
            share = share / 2 if swings else min(1.0, 1.5 * share)
            earlier = scaled
            # An integrator's own error can keep it from a finer tolerance than the usual one.
            is_near = bool(abs(scaled).max() * tolerance <= CONVERGED)
            solution = step_solution._replace(points=points, converged=is_near)
            points = points + share * change
        return solution

    def _linear_solution(self, window: Window, points: Array, covariance: bool) -> Solution | None:
        kept, cares, last = self._pass(window.arrival, window.rows, points)
        count, n = points.shape
        smoothed = {"values": np.empty((count, n))}
        smoothed |= {"covariance": np.empty((count, n, n))} if covariance else {}
        whitened_error = Smoothed(np.zeros(n) if last.offset is None else last.offset, np.eye(n))
        smooth_block(kept, cares, whitened_error, smoothed, self._recorder)
        means = smoothed["values"]
        bounds = self.step.bounds
        if not np.isfinite(means).all():
            return None
        if bounds is not None and bounds.exclude(means):
            change = least_change(kept, means, bounds)
            if change is None:
                return None
            means = bounds.clip(means + change)
        return Solution(means, last, True, smoothed.get("covariance"))


def _appended(rows: Row, row: Row) -> Row:
    return Row(*(np.concatenate([column, new[None]]) for column, new in zip(rows, row)))
