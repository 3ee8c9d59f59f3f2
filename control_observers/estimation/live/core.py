"""A live filter's estimate, and its steps: by the routines where they serve, and else in NumPy."""

from datetime import timedelta
from typing import Any

import numpy as np

from ...arguments.values import as_number, as_sample
from ...display.text import named
from ...errors import warn
from ...model.recording import JITTER
from ...numerics.dense import Array
from ...numerics.filtering.estimate import Estimate
from ...numerics.filtering.gate import MOST_REJECTIONS
from ...numerics.filtering.large_variances import SAMPLES_BEFORE_SPLIT
from ...numerics.filtering.step import Correction
from ..horizon.window import NOT_CONVERGED, Horizon, Window
from ..kalman.early import Event, after_correction
from ..kalman.setup import FilterModel, require_finite_estimate
from .innovations import Innovations, innovation_summary
from .routines import LiveRoutines

#: One prediction may take this many steps, which is some minutes' work.
MOST_STEPS = 10_000_000


class LiveFilter:
    """It knows only the present. A step that fails changes nothing."""

    def __init__(
        self, setup: FilterModel, first: Estimate, period: float | None, time: float
    ) -> None:
        self.setup = setup
        self.period = period
        self.time = time
        with np.errstate(all="ignore"):
            step = setup.step(
                period, time, first.mean[: len(setup.model.states)], setup.point.u.copy()
            )
            may_split = not (step.plant.has_sigma_points or setup.has_horizon)
            self.routines = LiveRoutines(setup, step, first.has_diffuse_part and may_split)
        self.innovations = Innovations(setup.model.sensors.labels)
        #: The early readings of a diffuse start; or a moving horizon's window.
        self.early: Any = None
        self._horizon: Horizon | None = None
        self._has_converged = True
        self._unobserved_for = 0
        if setup.has_horizon:
            self.early = Window.at(first, time, len(setup.model.inputs))
            self._windows()
        self.keep(first)

    def current(self) -> Estimate:
        """Return the estimate."""
        return self.estimate or self.routines.estimate()

    def keep(self, estimate: Estimate) -> None:
        """Hold an estimate: in the routines' memory if it is ordinary, and else as it is."""
        is_loaded = self.routines.load(estimate, may_run=self.early is None)
        self.estimate: Estimate | None = None if is_loaded else estimate

    def correct(self, y: Any, u: Any, variances: Array | None) -> float:
        """Take some readings, and return the level of their alarm."""
        routines = self.routines
        # A routine declines what is not finite, so only the step in NumPy need check for that.
        if routines.correct(self.time, y, u, variances):
            self.innovations.rows.append((self.time, routines.memory.innovation_summary.tobytes()))
            return routines.memory.alarm.item()

        labels = self.setup.model.sensors.labels
        had_converged = self._has_converged
        y = as_sample(y, "y", labels, "sensor", gaps=True)
        with np.errstate(all="ignore"):
            correction = self._correct_in_numpy(y, self.as_input(u), variances)
            rows, alarm = innovation_summary(
                y, correction.innovation.nu, correction.innovation.variance, correction.used
            )
        self.innovations.rows.append((self.time, np.array(rows, float).tobytes()))
        if had_converged and not self._has_converged:
            warn(f"The moving horizon did not converge at t = {self.time:g}. {NOT_CONVERGED}")
        for sensor in np.flatnonzero(correction.recovered):
            self.innovations.has_recovered = True
            warn(
                f"The gate left out {MOST_REJECTIONS} readings of {labels[sensor]!r} in a row, so "
                "the filter takes that for a real jump and believes the sensor again."
            )
        return float(alarm)

    def predict(self, u: Any, dt: Any) -> float:
        """Advance, and return the time that has passed."""
        routines = self.routines
        if routines.repeat(dt, u):
            self.time += routines.elapsed
            return routines.elapsed
        u = self.as_input(u)
        length, count, elapsed = self._steps(dt)
        if count > MOST_STEPS:
            raise ValueError(
                f"dt={elapsed:g} would take {count:.3g} steps, and the limit for one call is "
                f"{MOST_STEPS:,}. dt is the time since the last step, not a time stamp."
            )
        if count == 1 and routines.predict(self.time, length, u, dt, elapsed):
            self.time += elapsed
            return elapsed
        if count > 1:
            routines.refresh(self.time, u)
        estimate = self.current()
        early = self.early
        with np.errstate(all="ignore"):
            for done in range(count):
                t = self.time + elapsed * done / count
                early = early and early.with_prediction(Event(0, t, u, length), estimate.x)
                estimate = routines.step.predict(estimate, t, length, u)
                require_finite_estimate(estimate, self.time)
            # With no readings to come, a window would otherwise grow without end.
            is_long = isinstance(early, Window) and len(early.points) > 2 * self.setup.horizon + 60
            self.early = self._windows().shortened(early) if is_long else early
            self.keep(estimate)
        self.time += elapsed
        return elapsed

    def reset(self, x: Array, is_new: Array, W: Array) -> None:
        """NaN in ``x`` keeps a state's estimate."""
        step = self.routines.step
        with np.errstate(all="ignore"):
            estimate = step.merge_diffuse(self.current())
            estimate = step.reset(estimate, np.where(np.isnan(x), estimate.mean, x), is_new, W)
            self.early = None
            self._unobserved_for = 0
            if self.setup.has_horizon:
                self.early = Window.at(estimate, self.time, len(self.setup.model.inputs))
            self.keep(estimate)

    def as_input(self, u: Any) -> Array:
        """Check the known inputs."""
        labels = self.setup.model.inputs.labels
        if u is None and labels:
            raise ValueError(
                f"u is needed here: this step depends on the {named('input', labels)}."
            )
        return np.zeros(0) if u is None else as_sample(u, "u", labels, "input")

    def _correct_in_numpy(self, y: Array, u: Array, variances: Array | None) -> Correction:
        setup = self.setup
        step = self.routines.step
        prior = self.current()
        noise = setup.sensor_noise
        if variances is not None:
            noise = noise.with_variances(variances)
        correction = step.correct(prior, self.time, y, u, noise)
        setup.require_sound(correction, self.time)

        event = Event(0, self.time, u, 0.0, y, noise, variances)
        if setup.has_horizon:
            outcome = self._windows().after_correction(self.early, event, correction)
            correction, self.early, self._has_converged = outcome
        else:
            correction, self.early, *_ = after_correction(
                self.early, step, prior, event, correction
            )

        estimate = correction.estimate
        self._unobserved_for = 0 if correction.resolves_diffuse else self._unobserved_for + 1
        is_long_unobserved = estimate.diffuse and self._unobserved_for > SAMPLES_BEFORE_SPLIT
        if is_long_unobserved and self.routines.has_U_inf and not self.early:
            estimate = step.split_diffuse(estimate)
        self.keep(estimate)
        return correction

    def _windows(self) -> Horizon:
        """Return the solver of a moving horizon's windows, for the model as it was last traced."""
        routines = self.routines
        if self._horizon is None or self._horizon.step is not routines.step:
            self._horizon = Horizon(self.setup, routines.step, routines.recorder)
        return self._horizon

    def _steps(self, dt: Any) -> tuple[float, int, float]:
        """Return the length of a step as the filter takes it, their number, and the time passed."""
        setup = self.setup
        period = self.setup.model.dt
        if dt is None and not (period or self.period):
            raise ValueError(
                "dt is needed: the plant is continuous. Give it here, or to kalman_stepper."
            )
        dt = float(period or self.period or 0) if dt is None else as_seconds(dt, "dt")
        if not period:
            count = setup.linear.parts(np.array([dt]))[0] if setup.is_linear else 1
            return dt / count, int(count) * (dt > 0), dt
        count = round(dt / period)
        if abs(dt / period - count) > JITTER or (count == 0 and dt > 0):
            raise ValueError(
                f"dt={dt:g} is not a whole number of the plant's samples of {period:g}. For "
                "varying steps use the continuous plant."
            )
        return 1.0, count, count * float(period)


def as_seconds(value: Any, name: str) -> float:
    """Check a length of time."""
    if isinstance(value, timedelta):
        value = value.total_seconds()
    elif isinstance(value, np.timedelta64):
        value = value / np.timedelta64(1, "s")
    return as_number(value, name, allow_zero=True)
