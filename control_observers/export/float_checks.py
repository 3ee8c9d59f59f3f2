"""Whether a linear observer, and a rate limit, can run in float."""

from collections.abc import Sequence

import numpy as np

from ..controller.saturation.limits import Limits
from ..errors import warn
from ..numerics.dense import Array, eigenvalues
from ..numerics.poles import MISS_TOLERANCE, is_stable, match, pole_miss
from ..observer.convergence import single_precision_loss
from ..observer.linear import Observer
from ..observer.parts import parts_of

#: In single precision, an estimate that can be off by more than this fraction earns a warning.
FLOAT_TOLERANCE = 1e-3
#: A mode whose pole is within this radius is gone in a few samples. Such a pole can move far for
#: its size, and deadbeat poles scatter, to no effect. So the frequency response judges these.
FAST_POLE = 0.25
FREQUENCIES = 65
#: Float's spacing at an input may be this share of what a rate limit allows in one sample.
RATE_TOLERANCE = 0.01


def check_single_precision(observer: Observer) -> None:
    """Warn, or refuse, where an observer cannot run in float."""
    F = observer.A
    identity = np.eye(observer.nstates)
    with np.errstate(over="ignore"):
        changes = (F - identity).astype(np.float32)
    exact = eigenvalues(F)
    rounded = eigenvalues(changes + identity)
    miss = _miss(rounded, exact)
    way_out = "Use dtype='double'."
    if is_stable(exact, True) and not is_stable(rounded, True):
        raise ValueError(f"Rounded to float, this observer is unstable. {way_out}")
    if miss > MISS_TOLERANCE:
        warn(f"Rounding to float moves the observer's poles by {100 * miss:.3g} %. {way_out}")
    elif is_stable(exact, True):
        loss = single_precision_loss(*parts_of(observer)[:2])
        if loss > FLOAT_TOLERANCE:
            warn(
                f"In float, rounding of the signals and the gains can put the estimate off by "
                f"{100 * loss:.2g} % of the state. Use dtype='double', or a slower observer."
            )


def check_rate_limits(limits: Limits, u0: Array, labels: Sequence[str]) -> None:
    """Warn where float's rounding of ``previous + rise dt`` changes a rate limit, or loses it."""
    if limits.rates is None:
        return
    inputs = abs(np.array([limits.low, limits.high, u0]))
    largest = np.where(np.isfinite(inputs), inputs, 0.0).max(axis=0)
    with np.errstate(over="ignore", invalid="ignore"):
        spacings = np.spacing(largest.astype(np.float32))
    steps = abs(np.array([limits.rates.fall, limits.rates.rise])) * limits.rates.horizon
    least_steps = np.where(steps > 0, steps, np.inf).min(axis=0)  # a rate of zero is exact
    for k in np.flatnonzero(spacings > RATE_TOLERANCE * least_steps).tolist():
        warn(
            f"In float, {labels[k]!r} moves in steps of {spacings[k]:.2g} near {largest[k]:g}, and "
            f"its rate limit allows {least_steps[k]:.2g} in a sample. So the input may move faster "
            "or slower than that limit, or not at all. Use dtype='double' (but on an AVR that is "
            "float too), a longer sample time, or an input that is measured from a nearer zero."
        )


def _miss(rounded: Array, exact: Array) -> float:
    """Return the fraction by which rounding moves a slow pole, or the fast poles' response."""
    if not np.isfinite(rounded).all():
        return np.inf
    rounded = rounded[match(exact, rounded)]
    is_fast = abs(exact) < FAST_POLE
    # The response is multiplied by prod (z - exact) / prod (z - rounded), on the unit circle.
    z = np.exp(1j * np.linspace(0, np.pi, FREQUENCIES))[:, None]
    factor = np.prod((z - exact[is_fast]) / (z - rounded[is_fast]), axis=1)
    return max(pole_miss(rounded[~is_fast], exact[~is_fast], True), abs(factor - 1).max())
