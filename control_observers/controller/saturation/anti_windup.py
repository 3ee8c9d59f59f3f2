"""Anti-windup: keep the integrators from winding up while the actuators saturate.

The tracking error ``e`` changes the unsaturated control ``v`` by ``dv = -Ki e``. Both methods
hold back a part of that change, for the excess ``v - u`` (Astrom and Hagglund 2006, section 3.5):

    clamping:          all of it, on each actuator that it would drive further past its limit
    back-calculation:  excess / Tt, for the tracking time Tt

Under a limit on a norm, clamping holds back only the outward part, so ``u`` can turn on its circle.

What is held back is taken from the integrators through the inverse of ``Ki``. With more actuators
than integrators, that is needed only once too few are left to do the integrators' work. So each
sufficient set of actuators proposes a correction, and the least is taken.
"""

from dataclasses import dataclass, replace
from itertools import combinations, islice
from typing import Any

import numpy as np
from scipy import linalg

from ...arguments.values import as_number
from ...numerics.dense import Array
from ...numerics.scaling import row_scale
from ...numerics.staging import named, section
from ...observer.dynamics import Declare
from ..algebraic_loop import solve_linear
from .limits import Limits

CLAMP = "clamp"
#: No more sets of actuators than this are considered.
MOST_SETS = 200
#: An actuator whose integral gain is this small beside the others' has none, and a set of them
#: that is this near to dependent is not sufficient.
NO_GAIN = 1e-9
DEPENDENT = 1e-6
#: What is left of an error that is held back, below this fraction of it, is round-off: in a
#: discrete controller, which may run in float, and in a continuous one.
DISCRETE_ROUND_OFF = 1e-5
CONTINUOUS_ROUND_OFF = 1e-13
#: One sample of a clamped integrator moves the control by at most this many times its range. A
#: wild value is summed before the actuator saturates, and clamping would then keep it there.
LARGEST_INCREMENT = 10.0
#: This is added to a squared excess, which may be zero. A float can hold it.
LEAST_SQUARE = 1e-36
#: A continuous clamp closes at least this many times as fast as the law's slowest pole.
CLAMP_SPEED = 50.0

#: What the C code says of each method.
CLAMPING = "Clamping: hold back dv = -Ki error where it would drive u further past its limit"
BACK_CALCULATION = "Back-calculation: integrand = error + inverse(Ki) (v - u) dt / Tt"


@dataclass(frozen=True)
class AntiWindup:
    """One of the two methods, for one integral gain."""

    clamps: bool
    Ki: Array  #: under a function ``K``, its slope at the operating point
    #: What is held back for each unit of excess, in a second or in a sample. A continuous clamp
    #: closes at this rate, and not at once, so that it does not chatter. A discrete one has None.
    rate: float | None
    #: For each sufficient set of actuators, the inverse of its rows of ``Ki``, padded with zeros.
    inverses: Array
    weights: Array  #: the size of each integrator's effect
    largest_error: Array | None = None
    #: Whether firmware tunes the gains, so that a set may have no inverse, or none has.
    is_tuned: bool = False
    #: The groups of actuators whose norms are limited, as in `NormLimits`.
    members: Array | None = None

    @classmethod
    def of(cls, clamps: bool, rate: float | None, Ki: Array, limits: Limits | None) -> "AntiWindup":
        """Return a method for a design."""
        ranges = np.ones(len(Ki)) if limits is None else limits.high - limits.low
        is_finite = np.isfinite(ranges) & (ranges > 0)
        ranges = np.where(is_finite, ranges, ranges[is_finite].max() if is_finite.any() else 1.0)
        weights = row_scale((Ki / ranges[:, None]).T)[:, 0]
        method = cls(clamps, Ki, rate, np.zeros(0), weights)
        return method._fitted(Ki, limits, _sufficient_sets(Ki))

    def retuned(self, Ki: Array, limits: Limits | None) -> "AntiWindup":
        """Return the method for other gains and limits, which may be symbols."""
        # An integrator whose gain is zero does nothing, and must not keep the others from their
        # anti-windup. So the inverses take its gain as designed, or else as one.
        designed = np.where(self.Ki.any(axis=0), self.Ki, np.eye(*Ki.shape) + 1)
        invertible = np.where(abs(Ki).sum(axis=0) > 0, Ki, designed)
        method = self._fitted(invertible, limits, _sufficient_sets(designed))
        return replace(method, Ki=Ki, is_tuned=True)

    def with_constants(self, declare: Declare, Ki: Array) -> "AntiWindup":
        """Return the method with what ``declare`` gives for its values, beside ``Ki``."""
        inverses = []
        for k, inverse in enumerate(self.inverses):
            rows = np.flatnonzero(inverse.any(axis=0)).tolist()
            meaning = f"for anti-windup, the inverse of the rows {rows} of Ki"
            inverses.append(declare(f"held_back_to_error{k or ''}", inverse, meaning))
        other = replace(
            self,
            Ki=Ki,
            inverses=np.stack(inverses) if inverses else self.inverses,
        )
        if self.rate is not None:
            other = replace(other, rate=declare("tracking_rate", self.rate, "dt / Tt"))
        if self.largest_error is not None:
            meaning = f"what moves v by {LARGEST_INCREMENT:g} ranges of u"
            other = replace(
                other, largest_error=declare("largest_error", self.largest_error, meaning)
            )
        return other

    def integrand(self, error: Array, v: Array, u: Array) -> Array:
        """Return what the integrators take in place of the tracking error."""
        if self.largest_error is not None:
            section("One wild value must not lock a clamped integrator, so bound the error", error)
            is_wild = abs(error) > self.largest_error
            bound = np.where(error < 0, -self.largest_error, self.largest_error)
            error = named("bounded", np.where(is_wild, bound, error), "error")
        section(CLAMPING if self.clamps else BACK_CALCULATION, error)
        excess = v - u
        dv = named("dv", -(self.Ki @ error), "u")
        if self.rate is None and self.Ki.shape == (1, 1):  # one loop stops, or goes on
            return np.where((v != u) & (self.Ki @ error * excess < 0), 0.0, error)
        if not self.clamps:
            held_back = self.rate * excess
        elif self.rate is None:
            held_back = np.where(dv * excess > 0, dv, 0.0)
        else:
            least = np.minimum(dv, 0.0)
            most = np.maximum(dv, 0.0)
            held_back = np.minimum(np.maximum(self.rate * excess, least), most)
        if self.clamps and self.members is not None:
            held_back = np.where(self.members.any(axis=0), self._outward(dv, excess), held_back)
        correction = self._least_correction(named("held_back", held_back, "u"))
        integrand = (
            named("rest", error + correction, "error") if self.clamps else error + correction
        )
        if not self.clamps:
            return integrand
        round_off = DISCRETE_ROUND_OFF if self.rate is None else CONTINUOUS_ROUND_OFF
        return np.where(abs(integrand) > round_off * abs(error), integrand, 0.0)

    def _outward(self, dv: Array, excess: Array) -> Array:
        """Return the part of ``dv`` along each group's excess, where it points outwards."""
        assert self.members is not None
        section("On a circle, hold back only the part of dv that points outwards", dv)
        along = np.maximum(self.members @ (dv * excess), 0.0)
        shares = named("outward", along / (self.members @ (excess * excess) + LEAST_SQUARE))
        if self.rate is not None:
            shares = np.minimum(shares, self.rate)
        return (self.members.T @ shares) * excess

    def _least_correction(self, held_back: Array) -> Array:
        def size(correction: Array) -> Any:
            weighted = correction * self.weights
            return (weighted * weighted).sum()

        if len(self.inverses) == 0:
            return np.zeros(len(self.weights))
        best = self.inverses[0] @ held_back
        for inverse in self.inverses[1:]:
            other = inverse @ held_back
            best = np.where((size(other) < size(best)) | np.isnan(size(best)), other, best)
        return np.where(np.isfinite(best), best, 0.0) if self.is_tuned else best

    def _fitted(self, Ki: Array, limits: Limits | None, sets: list[list[int]]) -> "AntiWindup":
        identity = np.eye(len(Ki))
        inverses = []
        for rows in sets:
            gain = Ki[rows]
            if len(rows) == len(self.weights):
                inverses.append(solve_linear(gain, identity[rows]))
            else:  # the integrators are dependent, so the least change of them is taken
                inverses.append(gain.T @ solve_linear(gain @ gain.T, identity[rows]))
        largest = None
        if self.clamps and self.rate is None and limits is not None:
            with np.errstate(divide="ignore"):
                errors = LARGEST_INCREMENT * (limits.high - limits.low)[:, None] / abs(Ki)
            largest = np.where(Ki != 0, errors, 0.0).max(axis=0)
            largest = np.where(largest > 0, largest, np.inf)
        stack = np.stack(inverses) if inverses else np.zeros((0, *Ki.T.shape))
        members = limits.norms.members if limits and limits.norms else None
        return replace(self, Ki=Ki, inverses=stack, largest_error=largest, members=members)


def as_method(value: Any, dt: float) -> str | float | None:
    """Check ``anti_windup=``."""
    if value is None:
        return None
    if isinstance(value, str) and value == CLAMP:
        return CLAMP
    if isinstance(value, str | bool | np.bool_):
        raise (ValueError if isinstance(value, str) else TypeError)(
            "anti_windup must be 'clamp', a tracking time or None, where a tracking time in "
            f"seconds gives back-calculation; not {value!r}."
        )
    tracking_time = as_number(value, "anti_windup, as a tracking time,")
    if tracking_time <= dt / 2:
        raise ValueError(
            f"anti_windup={tracking_time:g} makes back-calculation unstable: the tracking time "
            f"must be more than half the sample time: over {dt / 2:g}."
        )
    return tracking_time


def _sufficient_sets(Ki: Array) -> list[list[int]]:
    """Return the smallest sets of actuators through which the integrators have all their effect."""
    scaled = Ki / row_scale(Ki.T).T
    driven = np.flatnonzero(abs(scaled).max(axis=1) > NO_GAIN)
    if len(driven) == 0:
        return []
    scaled = scaled / row_scale(scaled)
    scaled = scaled / row_scale(scaled[driven].T).T
    rank = int(np.linalg.matrix_rank(scaled[driven], DEPENDENT))
    sets = [
        list(rows)
        for rows in islice(combinations(driven.tolist(), rank), MOST_SETS)
        if np.linalg.svd(scaled[list(rows)], compute_uv=False)[rank - 1] > DEPENDENT
    ]
    pivots = linalg.qr(scaled[driven].T, pivoting=True, mode="r")[1]
    strongest = sorted(driven[pivots[:rank]].tolist())
    return sets if strongest in sets else [*sets, strongest]
