"""Check the limits of a controller, and give it those and its anti-windup."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...arguments.ranges import as_range, as_rate_limits
from ...arguments.values import as_indices, as_number
from ...errors import warn
from ...numerics.dense import Array, eigenvalues
from ..algebraic_loop import check_limited_loop
from ..nominal import state_feedback_loop
from ..servo import Servo
from .anti_windup import CLAMP, CLAMP_SPEED, AntiWindup
from .limits import LAG_SPEED, Limits, NormLimits, RateLimits

#: A pole below this fraction of the fastest is at zero: a double one there scatters so far.
ZERO_POLE = 1e-7


def limited(servo: Servo, limits: Any, rate_limits: Any, method: str | float | None) -> Servo:
    """Add the limits, and the anti-windup, which also serves an input that is overridden."""
    labels = servo.labels["u"]
    dt = float(servo.model.dt)
    u0 = servo.point.u[servo.law.actuators]
    pairs, norms = _as_norms(limits, labels)
    low, high = as_range(pairs, "limits", labels, "actuator", u0, may_close=True)
    if servo.point.given and (Limits(low, high, None, norms).within(u0) != u0).any():
        raise ValueError(
            "operating_point's input lies outside limits, which are absolute values and not "
            "deviations from it."
        )
    fall, rise = as_rate_limits(rate_limits, labels)
    is_slowed = np.isfinite(fall) | np.isfinite(rise)
    rates = None
    if is_slowed.any():
        horizon = dt or 1 / (LAG_SPEED * _speeds(servo).max())
        rates = RateLimits(fall, rise, horizon, is_slowed & (not dt))
    bounds = None if limits is None and rates is None else Limits(low, high, rates, norms)
    if norms is not None:
        _check_norms(servo, norms, is_slowed | (low > 0) | (high < 0))
    if bounds and servo.has_matrices:
        check_limited_loop(servo.maps.loop_gain)
    compensator = servo.law.compensator
    if bounds and method is not None and compensator and compensator.can_wind_up(bool(dt)):
        warn(
            "K has a mode that does not decay and has no anti-windup: a double integrator, a "
            "resonator, or an integrator that several errors share, as in a cascade. It can wind "
            "up at the limits. To "
            "accept the windup, give anti_windup=None."
        )
    if method is None or not servo.law.integrated or not (bounds or dt):
        return replace(servo, limits=bounds)

    if not isinstance(method, str):
        rate = (dt or 1.0) / method
    elif dt:
        rate = None
    else:
        speeds = _speeds(servo)
        rate = max(CLAMP_SPEED * speeds.min(), speeds.max())
    Ki = _integral_gain(servo, is_needed=bounds is not None)
    return replace(
        servo, limits=bounds, anti_windup=AntiWindup.of(method == CLAMP, rate, Ki, bounds)
    )


def _as_norms(limits: Any, labels: Sequence[str]) -> tuple[Any, NormLimits | None]:
    """Return ``limits=`` without the keys that are tuples, and the limits that those give."""
    if not isinstance(limits, Mapping):
        return limits, None
    groups = {key: radius for key, radius in limits.items() if isinstance(key, tuple)}
    if not groups:
        return limits, None
    members = np.zeros((len(groups), len(labels)))
    for row, key in zip(members, groups):
        row[as_indices(list(key), "limits", labels, "actuator")] = 1
    if not members.any(axis=1).all() or members.sum(axis=0).max() > 1:
        raise ValueError("limits: each norm needs an actuator, and none may be in two norms.")
    radii = [as_number(radius, f"limits[{key!r}], a norm,") for key, radius in groups.items()]
    pairs = {key: pair for key, pair in limits.items() if key not in groups}
    return pairs, NormLimits(members, np.array(radii))


def _check_norms(servo: Servo, norms: NormLimits, is_kept_from_zero: Array) -> None:
    """Refuse what scaling towards zero would conflict with."""
    for k in np.flatnonzero(norms.members.any(axis=0) & is_kept_from_zero):
        raise ValueError(
            f"{servo.labels['u'][k]!r} is in a limit on a norm, so it can have no rate limits, and "
            "any limits of its own must include zero."
        )
    if servo.step.observer.direct and servo.linear_model.D[:, servo.law.actuators].any():
        raise ValueError(
            "A limit on a norm needs an estimate that does not depend on u through the plant's "
            "feedthrough. Use a full-order observer in prediction form."
        )


def _integral_gain(servo: Servo, is_needed: bool) -> Array:
    """Return ``Ki``. A function has it only if it has a slope at the operating point."""
    try:
        Ki = np.nan_to_num(servo.linear_law.Ki)
    except ValueError:
        if is_needed:
            raise
        return servo.law.Ki
    if is_needed and servo.law.function is not None and not Ki.any(axis=0).all():
        warn(
            "At the operating point K does not depend on each integrator, so the anti-windup "
            "cannot tell which way it acts. Give an operating_point where it does."
        )
    return Ki


def _speeds(servo: Servo) -> Array:
    """Return the sizes of the poles of a continuous law on its own model, but for any at zero."""
    A = state_feedback_loop(servo.linear_model, servo.linear_law)[0]
    speeds = abs(eigenvalues(np.nan_to_num(A)))
    speeds = speeds[speeds > ZERO_POLE * speeds.max()]
    return speeds if len(speeds) else np.ones(1)
