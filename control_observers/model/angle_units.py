"""Check that what ``angles=`` names is in radians, as far as the model can tell."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from ..errors import warn
from ..numerics.dense import Array
from .nonlinear_plant import NonlinearModel, evaluate_each
from .plant import LinearModel
from .signals import Angles

DEGREES_PER_RADIAN = 180 / math.pi
#: A factor this close to 180 / pi was meant as that; 57.3 is.
DEGREES_RTOL = 1e-3
#: A number of turns this close to a whole one is whole, even in a model that was identified.
WHOLE_TURNS = 1e-2
#: A number of counts to the turn is whole to this, which no other constant is by chance.
WHOLE_COUNTS = 1e-6
#: A nonlinear model is tried at this many points, with this step for its slopes.
POINTS = 5
STEP = 1e-5
#: A function has a period if a shift by it changes this fraction of what another shift does.
PERIODIC = 1e-2
#: A bearing is tried at this many states of each of these sizes, so that it goes all the way round.
FAR_POINTS = 64
FAR = (1e3, 1e4)
#: In degrees it then comes to within this fraction of 90, 180 or 360.
RANGE_RTOL = 0.1

CONVERT = "Convert it to radians, in the model and in the signals."


def as_angles(value: Any, model: LinearModel | NonlinearModel) -> Angles:
    """Check ``angles=``, and warn of the first that does not repeat after 2 pi."""
    angles = Angles.of(value, model)
    if angles.states.size or angles.sensors.size:
        with np.errstate(all="ignore"):
            doubt = next(_doubts(angles, model), None)
        if doubt:
            warn(f"angles wraps at 2 pi, but {doubt}")
    return angles


def _doubts(angles: Angles, model: LinearModel | NonlinearModel) -> Iterator[str]:
    states = model.states
    sensors = model.sensors.labels
    for label in [*(states[j] for j in angles.states), *(sensors[k] for k in angles.sensors)]:
        if re.search(r"(?<![a-z])deg(s|rees?)?(?![a-z])", label.lower()):
            yield f"by its name {label!r} is in degrees. {CONVERT}"

    probe = None
    if isinstance(model, LinearModel):
        rates = _rates(model.A, model.dt)
        C = model.C
    else:
        probe = _Probe(model)
        A, C = probe.slopes()
        rates = _rates(A, model.unsampled.dt)
    for j in angles.states.tolist():
        is_read_in_radians = _is_degrees(1 / C[:, j]).any()
        if is_read_in_radians or _is_degrees(rates[:, j]).any() or (probe and probe.repeats(j)):
            yield f"by the model the state {states[j]!r} is in degrees. {CONVERT}"

    for k in angles.sensors.tolist():
        for j in np.flatnonzero(_is_degrees(C[k]) | _is_counts(C[k])):
            unit = "degrees" if _is_degrees(C[k, j]) else f"{abs(C[k, j]) * math.tau:.0f} to a turn"
            yield f"{sensors[k]!r} reads {C[k, j]:.4g} times {states[j]!r}, in {unit}. {CONVERT}"
        if probe and not _is_whole(C[k], WHOLE_TURNS)[abs(C[k]) > 0.5].any() and probe.spans(k):
            yield f"by the range of its values {sensors[k]!r} is in degrees. {CONVERT}"

    for j in angles.states.tolist():
        turns = probe.turns(j) if probe else C[:, j]
        for k in angles.sensors.tolist():
            if np.isfinite(turns[k]) and not _is_whole(turns[k], WHOLE_TURNS):
                yield (
                    f"a turn of {states[j]!r} changes {sensors[k]!r} by {turns[k]:.4g} times 2 pi, "
                    "so the two cannot wrap together. Convert both to radians; or if there is a "
                    f"gear between them, leave {states[j]!r} out of angles."
                )


def _rates(A: Array, dt: float) -> Array:
    """Return the continuous ``A``. A discrete one is undone as Euler's, and as Tustin's."""
    if not dt:
        return A[None]
    identity = np.eye(len(A))
    rates: list[Array] = [(A - identity) / dt]
    with suppress(np.linalg.LinAlgError):
        rates.append(np.linalg.solve((A + identity) / 2, rates[0]))
    return np.array(rates)


def _is_degrees(factors: Array) -> Array:
    return abs(abs(factors) / DEGREES_PER_RADIAN - 1) <= DEGREES_RTOL


def _is_counts(factors: Array) -> Array:
    counts = abs(factors) * math.tau
    return (counts > 0.5) & _is_whole(counts, WHOLE_COUNTS) & ~_is_whole(factors, WHOLE_COUNTS)


def _is_whole(values: Array, tolerance: float) -> Array:
    return abs(values - np.rint(values)) <= tolerance


class _Probe:
    """A nonlinear model at arbitrary points. What it leaves undefined is NaN, and no evidence."""

    def __init__(self, model: NonlinearModel) -> None:
        self._model = model.for_probing()
        self._n = len(model.states)
        self._points = np.random.default_rng(0).uniform(0.2, 1.2, (POINTS, self._n))

    def slopes(self) -> tuple[Array, Array]:
        """Return the medians of ``A`` and ``C``, which a point on a cut cannot spoil."""
        at_points = self._values(self._points)
        changes = [self._values(self._points + step) - at_points for step in STEP * np.eye(self._n)]
        slopes = np.median(changes, axis=1).T / STEP
        # Only a slope that is the same at most points can be a change of units.
        is_same = np.isclose(np.divide(changes, STEP), slopes.T[:, None], DEGREES_RTOL, 0)
        slopes[is_same.mean(axis=1).T < 0.75] = np.nan
        return slopes[: self._n], slopes[self._n :]

    def turns(self, state: int) -> Array:
        """Return by how many turns each sensor changes with one turn of a state."""
        return np.median(self._changes(state, math.tau), axis=0)[self._n :] / math.tau

    def repeats(self, state: int) -> bool:
        """Tell whether some part of the model repeats after 360 of a state, and not after 2 pi."""
        after_tau = abs(self._changes(state, math.tau)).max(axis=0)
        after_360 = abs(self._changes(state, 360)).max(axis=0)
        is_changed = after_tau > STEP * abs(self._values(self._points)).max(axis=0)
        return bool((is_changed & (after_360 < PERIODIC * after_tau)).any())

    def spans(self, sensor: int) -> bool:
        """Tell whether a sensor has the range of a bearing in degrees, however large the state."""
        directions = np.random.default_rng(0).standard_normal((FAR_POINTS, self._n))
        largest = np.array([abs(self._outputs(far * directions)[:, sensor]).max() for far in FAR])
        return any((abs(largest / limit - 1) < RANGE_RTOL).all() for limit in (90, 180, 360))

    def _changes(self, state: int, shift: float) -> Array:
        shifted = self._points + shift * np.eye(self._n)[state]
        return self._values(shifted) - self._values(self._points)

    def _values(self, points: Array) -> Array:
        """Return a row ``[f, h]`` for each point."""
        updates = self._each(self._model.update_function, self._n, points)
        return np.hstack([updates, self._outputs(points)])

    def _outputs(self, points: Array) -> Array:
        model = self._model
        return model.measured(self._each(model.output_function, model.sensors.total, points).T).T

    def _each(self, function: Callable[..., Any], size: int, points: Array) -> Array:
        u = np.full(self._model.inputs.total, 0.23)  # no special value of an input
        return evaluate_each(function, size, 0.0, points, u, self._model.params)
