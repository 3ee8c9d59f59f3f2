"""A filter's ``NAME_selftest``: a run of the Python step."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ...numerics.dense import Array
from ...numerics.filtering.estimate import Estimate
from ...numerics.filtering.square_root import standard_deviations_from_root
from ...numerics.filtering.step import Filter
from ...numerics.filtering.transforms import Extended
from ...numerics.integrate import Integrator
from ...numerics.precision import DOUBLE
from ..c_text import Constants
from ..selftest import Rounding, Run, Runs, recorded_run, selftest_code, unrounded
from . import templates as text
from .parts import FilterParts

#: The run has this many samples. One has no readings, and the next lacks the first sensor's.
SAMPLES = 6
GAP = 2
#: A model that soon leaves its domain, as an unstable one can, gets only this many.
FEWER_SAMPLES = 2
#: The covariance is rounded on its own way, and in float integrated to about this share of a
#: standard deviation.
SIGMA_TOLERANCE = 2e-3
#: The run's inputs and unknown states stay within this share of their size of where they start.
NEAR = 0.01
#: An angle within this many radians of pi may be on the other side of the cut in float.
NEAR_THE_CUT = 0.01
#: A continuous plant that has no usual step takes this share of its shortest time constant.
STEP_SHARE = 0.1
#: A model that chatters, as dry friction does, is given up soon, so that the export stays quick.
MOST_STIFF_STEPS = 1000


def filter_selftest(
    parts: FilterParts, tracer: Any, constants: Constants, source: str, fields: dict[str, Any]
) -> str:
    """Return the C code that tests some ``source``."""
    step = parts.step
    if isinstance(step.plant, Extended):
        integrator = Integrator(DOUBLE.integration, most_stiff_steps=MOST_STIFF_STEPS)
        step = replace(step, plant=step.plant.using(integrator, tracer=tracer))
    dt = 1.0
    runs = Runs([], np.zeros(0, bool), False)
    for count in (SAMPLES, FEWER_SAMPLES):
        with suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
            dt = 1.0 if parts.model.dt else parts.period or _short_step(parts)
            runs = _runs(parts, step, dt, constants.real, count)
            break

    fields = fields | {"step": "" if parts.model.dt else f", {constants.number(dt)}"}
    begin = text.TEST_BEGIN.substitute(fields)
    sample = text.TEST_SAMPLE.substitute(fields)
    return selftest_code(constants, source, runs, begin, sample)


def _runs(parts: FilterParts, step: Filter, dt: float, real: str, count: int) -> Runs:
    """Record the run. Its start is ``[x, sigma]``, and so is the result of each sample."""
    n = len(parts.estimate.x)
    p = len(parts.model.sensors)
    m = len(parts.inputs)

    def first(start: Array) -> Estimate:
        return Estimate(start[:n], np.diag(start[n:]), np.zeros(p))

    def advanced(estimate: Estimate, k: int, given: Array) -> Estimate:
        t = parts.time + k * float(parts.model.dt or dt)
        y, u = np.split(given, [p])
        correction = step.correct(estimate, t, y, u, parts.noise)
        if correction.has_failed(y):
            raise ValueError("the filter refuses this sample")
        return step.predict(correction.estimate, t, dt, u)

    def replay(start: Array, given: Array, rounded: Rounding) -> Array:
        # Rounding inside a filter is far within the `SIGMA_TOLERANCE`, so none is added here.
        estimate = first(start)
        results = []
        for k, row in enumerate(given):
            estimate = advanced(estimate, k, row)
            results.append([estimate.mean, standard_deviations_from_root(estimate.U)])
        return np.reshape(results, (len(given), 2 * n))

    # The start is finite, off any kink at the initial estimate, and a turn away in each angle.
    x = parts.estimate.mean
    sigma = np.minimum(parts.deviations, np.minimum(parts.resolutions, NEAR * (1 + abs(x))))
    x = x + sigma * _pattern(0, n)
    x[step.state_angles] += 2 * np.pi
    start = np.concatenate([x if step.bounds is None else step.bounds.clip(x), sigma])

    # Each reading is within a standard deviation of its prediction; an angle's, on another turn.
    given = np.zeros((count, p + m))
    estimate = first(start)
    for k, row in enumerate(given):
        t = parts.time + k * float(parts.model.dt or dt)
        row[p:] = parts.inputs + NEAR * (1 + abs(parts.inputs)) * (1 + _pattern(k, m))
        innovation = step.correct(estimate, t, np.zeros(p), row[p:], parts.noise).innovation
        row[:p] = np.sqrt(innovation.variance) * _pattern(k, p) - innovation.nu
        row[step.sensor_angles] += 2 * np.pi * (-1) ** k
        row[: {GAP: p, GAP + 1: 1}.get(k, 0)] = np.nan
        estimate = advanced(estimate, k, row)

    results = replay(start, given, unrounded)
    is_angle = np.isin(range(2 * n), step.state_angles)
    runs = Runs([], is_angle & (abs(results) > np.pi - NEAR_THE_CUT).any(axis=0), step.plant.linear)
    run = recorded_run(replay, start, given, runs, real)
    tolerance = run.tolerance + SIGMA_TOLERANCE * np.tile(results[:, n:].max(axis=0), 2)
    if not np.isfinite(tolerance).all():
        raise ValueError("the run is not finite")
    return runs._replace(runs=[Run(run.start, run.given, run.expected, tolerance)])


def _pattern(k: int, size: int) -> Array:
    """Return some values between -1 and 1, which differ from each other and with ``k``."""
    return np.sin(1 + 2 * k + 5 * np.arange(size))


def _short_step(parts: FilterParts) -> float:
    plant = parts.step.plant
    x = parts.estimate.mean
    if isinstance(plant, Extended):
        A = plant.model.update(parts.time, x, parts.inputs, np.ones(len(x)))[1]
    else:
        assert parts.linear is not None
        A = parts.linear.A
    return STEP_SHARE / max(float(abs(np.linalg.eigvals(A)).max()), 1.0)
