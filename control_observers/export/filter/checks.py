"""What must hold before a filter is exported: its trace is its model, and its C type will do."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from ...display.text import listing
from ...errors import warn
from ...numerics.dense import Array
from ...numerics.filtering.estimate import diffuse_rows
from ...numerics.filtering.square_root import standard_deviations_from_root
from ...numerics.filtering.step import linearised_at
from ...numerics.filtering.transforms import Extended, Linear
from ...numerics.filtering.wide_prior import TOO_WIDE, finite_sigmas, grows_too_wide
from ...numerics.integrate import DomainError
from ...numerics.precision import DOUBLE, Precision
from ...symbolic.tracing import Tracer
from ..float_checks import check_single_precision
from ..trace_checks import FARTHEST, TraceCheck
from .parts import FilterParts

#: Float is too coarse for a value if its steps there are this share of what the filter resolves.
COARSE = 0.1
#: Sensors are linear if their Jacobians at two states agree to this, which differences can reach.
SAME_JACOBIAN = 1e-4
#: An unknown state may be this many times its guess away, where ranges to satellites curve too.
FAR_FROM_THE_GUESS = 1e4
#: A diffuse start is lost if its round-off reaches this share of what the readings resolve.
LOST = 0.1


def trace_check(parts: FilterParts, tracer: Tracer) -> TraceCheck:
    """Return the check of a nonlinear filter's traces, around its estimate."""
    assert isinstance(parts.step.plant, Extended)
    noisy = parts.step.plant.model

    def call(t: Any, params: dict[str, Any], x: Any, u: Any) -> None:
        noisy.using(params=params).call_each(t, x, u)

    centres = [parts.estimate.mean, parts.inputs]
    sigmas = [
        standard_deviations_from_root(parts.estimate.U).clip(1.0, FARTHEST),
        np.ones(len(parts.inputs)),
    ]
    return TraceCheck(tracer, call, noisy.params, parts.time, centres, sigmas)


def check_float(parts: FilterParts) -> None:
    """Warn where float is too coarse for a state or a reading."""
    model = parts.model
    way_out = "Use dtype='double', or measure from a nearer origin."
    if parts.linear and (observer := parts.linear.steady_observer()):
        check_single_precision(observer)
    needed = np.where(parts.deviations > 0, np.minimum(parts.deviations, parts.resolutions), np.inf)
    values = parts.estimate.mean[: len(model.states)]
    labels = list(model.states)
    needed = np.append(needed[: len(labels)], np.sqrt(parts.RN.diagonal()))
    values = np.append(values, _readings(parts))
    labels = labels + list(model.sensors.labels)
    with np.errstate(all="ignore"):
        spacing = np.spacing(abs(values).astype(np.float32))
    coarse = np.flatnonzero((spacing > COARSE * needed) & (needed > 0))
    if len(coarse):
        worst = coarse[(spacing[coarse] / needed[coarse]).argmax()]
        warn(
            f"In float, {listing(repr(labels[k]) for k in coarse)} would be too coarse: "
            f"{labels[worst]!r} is near {values[worst]:.3g}, where float moves in steps of "
            f"{spacing[worst]:.2g}, but the filter resolves {needed[worst]:.2g}. {way_out}"
        )


def _readings(parts: FilterParts) -> Any:
    """Return what the sensors are expected to read now; NaN where that is not defined."""
    plant = parts.step.plant
    p = len(parts.model.sensors)
    if not isinstance(plant, Extended):
        return plant.C @ parts.estimate.mean + plant.D @ parts.inputs + plant.d
    try:
        with np.errstate(all="ignore"):
            return plant.model.h(parts.time, parts.estimate.mean, parts.inputs, np.zeros(p, bool))
    except DomainError:
        return np.full(p, np.nan)


def warn_of_an_imprecise_diffuse_start(parts: FilterParts, precision: Precision) -> None:
    """Warn where the C code, which has no `wide_prior`, would lose a diffuse start in round-off."""
    step = parts.step
    estimate = parts.estimate
    length = 1.0 if parts.model.dt else parts.period
    if not (estimate.diffuse and step.resolutions and length):
        return
    resolutions = step.resolutions()
    limits = resolutions * min(TOO_WIDE, LOST / precision.round_off)
    is_lost = False
    # The covariance follows the plant as linearised at the estimate, whatever the readings are.
    step = linearised_at(replace(step, bounds=None), estimate.x)
    y = np.zeros(len(parts.model.sensors))
    with np.errstate(all="ignore"), suppress(ValueError):  # the model may not be defined there
        for _ in estimate.x:
            correction = step.correct(estimate, parts.time, y, parts.inputs, parts.noise)
            is_narrowed = correction.log_volume is not None
            peak_sigma = finite_sigmas(correction.estimate.U)
            is_lost = is_narrowed or grows_too_wide(estimate.U, peak_sigma, limits)
            if is_lost or not correction.estimate.diffuse:
                break
            estimate = step.predict(correction.estimate, parts.time, length, parts.inputs)
    if is_lost:
        warn(
            "The first readings see some states so faintly that the C code may lose a diffuse "
            "start in round-off, and stay wrong. Give P0 finite variances, as large as each state "
            "can really be."
        )


def warn_of_a_slow_diffuse_start(parts: FilterParts) -> None:
    """Warn where a nonlinear model is linearised while a state that it depends on is unknown.

    Python then keeps the early readings, and solves for them again. The C code cannot.
    """
    plant = parts.step.plant
    estimate = parts.estimate
    if isinstance(plant, Linear) or not estimate.diffuse:
        return
    model = plant.model.using(model=plant.model.model.for_probing(), tracer=None)
    unknown = estimate.U[diffuse_rows(estimate.U)] / DOUBLE.diffuse
    ones = np.ones(len(estimate.x))
    none = np.zeros(len(parts.model.sensors), bool)
    shifts = np.sqrt(np.arange(2, 2 + len(ones))) * (1 + abs(estimate.x))
    near = estimate.x + 0.1 * shifts

    def C_at(x: Array) -> Array:
        return np.nan_to_num(model.output(parts.time, x, parts.inputs, ones, none)[1])

    def A_varies_along(directions: Array) -> bool:
        far = near + 0.3 * (directions @ shifts) @ directions
        try:
            A_near = model.update(parts.time, near, parts.inputs, ones)[1]
            A_far = model.update(parts.time, far, parts.inputs, ones)[1]
        except DomainError:
            return True
        return not np.allclose(A_near, A_far, SAME_JACOBIAN)

    with np.errstate(all="ignore"):
        C = C_at(near)
        others = (C_at(near + share * shifts) for share in (0.3, FAR_FROM_THE_GUESS))
        has_nonlinear_sensors = not all(np.allclose(C, other, SAME_JACOBIAN) for other in others)
        # What is still unknown once every sensor has been read.
        unread = linalg.null_space(C @ unknown.T).T @ unknown
        is_slow = len(unread) > 0 and (has_nonlinear_sensors or A_varies_along(unread))
    if is_slow:
        warn(
            "This nonlinear model needs several samples to fix the diffuse start. Python keeps "
            "the early readings and solves for them again, but the C code cannot, and may never "
            "find the state. Give P0 finite variances for the states that no sensor reads at once."
        )
    elif has_nonlinear_sensors and len(unknown) > 1:
        warn(
            "The readings that fix this diffuse start must reach the C code in one call. If they "
            "come in turn, Python solves for them again, but the C code cannot, and may never find "
            "the state. Collect the first of each sensor, or give P0 finite variances."
        )
