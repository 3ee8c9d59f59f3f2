"""Variances that are large beside what the sensors resolve: a diffuse prior, or a long gap.

Round-off in a large row of the covariance factor can exceed the whole of an ordinary row. These
functions tell when that may happen, and prevent or detect the loss of precision.
"""

from typing import Any

import numpy as np

from ..dense import Array
from ..precision import Precision
from ..staging import alike, span, writable
from .estimate import Estimate

#: Beside a row this many times `Filter.large_sigma`, an ordinary row keeps too few digits.
PRECISION_LOSS_RATIO = 1e6
#: A reading removes a large row cleanly if it depends on that this many times as much as on others.
DOMINANCE_RATIO = 1e3
#: Diffuse rows move to ``U_inf`` once no reading has observed one for this many samples.
SAMPLES_BEFORE_SPLIT = 30
#: The sensitivity given to a state that no sensor observes, so that its resolution is finite.
LEAST_SENSITIVITY = 1e-30


def resolutions(A: Array, C: Array) -> Array:
    """Return the change of each state that shows in a reading, at once or after some steps.

    ``C`` is whitened: in standard deviations of the innovation that one step's noise causes. Each
    state is judged by the first of ``|C|``, ``|C| |A|``, ... in which it appears.
    """
    sensitivity = abs(C)
    strongest = np.zeros(len(A))
    for _ in range(len(A)):
        strongest = np.where(strongest > 0, strongest, sensitivity.max(axis=0, initial=0))
        if strongest.all():
            break
        sensitivity = sensitivity @ abs(A)
    return 1 / np.maximum(strongest, LEAST_SENSITIVITY)


def large_sigma_levels(resolutions: Array, precision: Precision) -> Array:
    """Return each state's standard deviation above which a step must guard against round-off."""
    levels = precision.large * resolutions
    return np.where(levels > precision.unknown, precision.unknown, levels)


def with_large_mean_as_offset(estimate: Estimate, large_sigma: Array) -> Estimate:
    """Write the mean as ``x + U' offset``, with its part along the large rows in the offset.

    An unmeasured unstable mode makes the mean large too, and adding that to ``x`` would round the
    ordinary part away. The factor must come from a pivoted QR factorisation.
    """
    x = estimate.x
    gain = estimate.smoother_gain
    offset = np.zeros(len(x)) if estimate.offset is None else estimate.offset.copy()
    for i, row in enumerate(estimate.U):
        pivot = abs(row).argmax()
        is_large = abs(row[pivot]) > large_sigma[pivot]
        moved = x[pivot] / row[pivot] if is_large else -offset[i]
        x = x - moved * row
        offset[i] += moved
        if gain is not None:
            gain = gain._replace(shift=gain.shift - moved * gain.J[i])
    return estimate._replace(x=x, offset=offset if offset.any() else None, smoother_gain=gain)


def kept_unobservable(U: Array, projector: Array, tolerance: Any) -> Array:
    """Project onto the unobservable subspace those rows of a factor that are in it to round-off.

    Otherwise that round-off may grow beside a diffuse row, until a sensor seems to observe it.
    """
    projector = alike(projector, U)
    result = writable(U, U)
    for i in span(U, 0, len(U)):
        projected = U[i] @ projector
        is_within = abs(U[i] - projected) <= tolerance * (abs(U[i]) @ abs(projector))
        result[i] = np.where(np.logical_not(is_within).any(), U[i], projected)
    return result


def loses_precision(U: Array, UC: Array, large_sigma: Array) -> bool:
    """Tell whether some readings mix ordinary rows into one that is large in several states.

    The ordinary rows are then lost in round-off. ``UC`` is ``U C'`` for those readings.
    """
    is_large_entry = abs(U) > PRECISION_LOSS_RATIO * large_sigma
    is_large_row = is_large_entry.any(axis=1)
    large_rows = np.count_nonzero(is_large_row)
    if np.count_nonzero(is_large_entry.any(axis=0)) <= large_rows:
        return False
    from_large = abs(UC[is_large_row]).max(axis=0)
    from_ordinary = abs(UC[~is_large_row]).max(axis=0, initial=0)
    removes_one = from_large >= DOMINANCE_RATIO * from_ordinary
    some_remain = np.cumsum(removes_one) < large_rows
    mixes = ~removes_one & (from_large > from_ordinary / PRECISION_LOSS_RATIO)
    return bool((some_remain & mixes).any())
