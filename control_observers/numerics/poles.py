"""Sets of poles: pairing conjugates, stability, and how far one set is from another."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

from .dense import EPS, Array

#: Poles missed by more than this fraction are reported.
MISS_TOLERANCE = 1e-3
#: Poles this close, relative to their size, count as one repeated pole.
REPEATED = 1e-4
#: A pole is real, or two are conjugate, to this relative tolerance: half the digits of a double.
CONJUGATE_TOLERANCE = 1e-8
#: Poles that agree to this relative tolerance were meant to be equal. A continuous pole this much
#: smaller than the largest was meant to be zero.
SAME_POLE = 1e-12
#: A discrete pole inside this radius is deadbeat.
DEADBEAT_RADIUS = 1e-9
#: A distance from 1 counts as at least this, which is a few hundred rounding errors.
LEAST_DISTANCE_FROM_ONE = 1e-13
#: Distances are capped here, so that their squares are finite.
LARGEST_DISTANCE = 1e100
#: With no miss above this, the clusters need no closer look.
NEGLIGIBLE_MISS = 1e-10
#: The scatter of a cluster is taken to reach at most this fraction of its size.
LARGEST_SCATTER = 0.2


def pair_conjugates(poles: Array, tolerance: float = CONJUGATE_TOLERANCE) -> tuple[Array, Array]:
    """Return the poles in a fixed order with exact conjugates, and those without a partner.

    The order is: real poles ascending, then each upper pole followed by its conjugate.
    """
    is_real = nearly_real(poles, tolerance)
    ordered = sorted(poles.real[is_real].tolist())
    others = poles[~is_real]
    lower = others[others.imag < 0].conj().tolist()
    unpaired = []
    for pole in np.sort_complex(others[others.imag > 0]).tolist():
        partner = min(lower, key=lambda other: abs(other - pole), default=np.inf)
        if abs(partner - pole) <= tolerance * abs(pole):
            lower.remove(partner)
            ordered += [pole, pole.conjugate()]
        else:
            unpaired.append(pole)
    unpaired += [pole.conjugate() for pole in lower]
    return np.array(ordered, complex), np.array(unpaired, complex)


def nearly_real(poles: Array, tolerance: float = CONJUGATE_TOLERANCE) -> Array:
    """Mark the poles that are real but for round-off.

    After fast sampling a pole is placed by its distance from 1, which may be very small.
    """
    size = np.minimum(abs(poles), abs(poles - 1))
    return abs(poles.imag) <= np.maximum(tolerance * size, 2 * EPS * abs(poles))


def stability_margin(poles: Array, discrete: bool) -> Array:
    """Return each pole's distance inside the stable region; negative is outside."""
    return 1 - abs(poles) if discrete else -poles.real


def is_stable(poles: Array, discrete: bool) -> bool:
    """Tell whether every pole lies strictly inside the stable region."""
    return bool((stability_margin(poles, discrete) > 0).all())


def pole_sizes(poles: Array, discrete: bool) -> Array:
    """Return the length against which a miss of each pole is measured.

    That is its magnitude, or in the z-plane its distance from 1 where that is less: after
    fast sampling every pole is within 0.1 % of 1. A pole at the origin borrows a size.
    """
    size = abs(poles)
    largest = size.max(initial=0.0) or 1.0
    if discrete:
        nearer = np.minimum(size, abs(poles - 1)).clip(LEAST_DISTANCE_FROM_ONE * largest)
        return np.where(size < DEADBEAT_RADIUS, 1.0, nearer)
    return np.where(size < SAME_POLE * largest, largest, size)


def match(poles: Array, candidates: Array, sizes: Array | float = 1.0) -> Array:
    """Return, for each pole, the index of its own nearest candidate."""
    distance = abs(poles[:, None] - candidates) / sizes
    return linear_sum_assignment(np.minimum(distance, LARGEST_DISTANCE) ** 2)[1]


def pole_miss(achieved: Array, wanted: Array, discrete: bool) -> float:
    """Return the largest relative miss, with repeated poles judged as clusters.

    The eigenvalues of a correct Jordan block of order k scatter by ``eps ** (1 / k)``, but
    their polynomial does not. So a cluster is judged by its polynomial about its centre.
    """
    if len(wanted) == 0:
        return 0.0
    sizes = pole_sizes(wanted, discrete)
    achieved = achieved[match(wanted, achieved)]
    distance = abs(achieved - wanted)
    misses = distance / sizes
    if misses.max() < NEGLIGIBLE_MISS:
        return float(misses.max())
    gaps = abs(wanted[:, None] - wanted)
    repeated = (gaps <= REPEATED * sizes).sum(axis=1) > 1
    if not repeated.any():
        return float(misses.max())
    # A pole that lies within a cluster's scatter cannot be told from its members.
    scatter = np.where(repeated, np.minimum(2 * distance, LARGEST_SCATTER * sizes), 0.0)
    reach = np.maximum(REPEATED * sizes, scatter)
    count, labels = connected_components(gaps <= reach, directed=False)
    clusters = (labels == label for label in range(count))
    return max(_cluster_miss(achieved[at], wanted[at], sizes[at].max()) for at in clusters)


def multiplicities(poles: Array) -> list[tuple[complex, int]]:
    """Return each real or upper pole once with its count, the most repeated first."""
    groups: list[tuple[complex, int]] = []
    for pole in np.sort_complex(poles[poles.imag >= 0]).tolist():
        if groups and abs(pole - groups[-1][0]) <= SAME_POLE * abs(pole):
            groups[-1] = (groups[-1][0], groups[-1][1] + 1)
        else:
            groups.append((pole, 1))
    return sorted(groups, key=lambda group: -group[1])


def _cluster_miss(achieved: Array, wanted: Array, size: float) -> float:
    centre = wanted.mean()
    with np.errstate(all="ignore"):
        difference = np.poly((achieved - centre) / size) - np.poly((wanted - centre) / size)
    return float(np.nan_to_num(abs(difference).max() / len(wanted), nan=np.inf))


def polynomial_change(found: Array, exact: Array, distances: Array, discrete: bool) -> Array:
    """Return the fraction by which the polynomials of two sets of poles differ, at some points.

    A cluster of poles scatters in any coordinates, and its polynomial does not. The points lie at
    the ``distances`` from ``s = 0`` or ``z = 1``, on the unstable side.
    """
    points = discrete + distances[:, None] * np.exp(0.5j)
    return abs(np.expm1(np.log((points - found) / (points - exact)).sum(axis=1)))
