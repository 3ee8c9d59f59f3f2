"""Make a controller take the short way round.

The estimate of an angle counts whole turns. So each reference that is an angle is moved to the turn
nearest to its estimate, and each other angle that ``K`` feeds back to the turn nearest its target.

Whole turns cost digits, so a live step takes them off again wherever that changes no input.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..errors import warn
from ..model.nonlinear_plant import NonlinearModel, Params
from ..model.plant import LinearModel
from ..model.signals import Angles
from ..numerics.angles import wrapped
from ..numerics.dense import Array
from ..numerics.staging import named, section
from .law import Law
from .regulator import Regulator, free_states

if TYPE_CHECKING:
    from .step import Step

#: Whether whole turns matter is tried with so many of them, from points so far from the operating
#: point. A law that counts turns may saturate, or act only after very many.
TRIAL_TURNS = (1, -1, 30, -1000, 1000, -100_000, 100_000)
TRIAL_DISTANCES = (1e-3, 0.1, 1.0, 3.0)
#: For each turn, a law that ignores them may differ by this fraction of its largest input.
SAME_INPUT = 1e-9


class Turn(NamedTuple):
    """A whole turn that changes no input, as the change that it makes in each vector."""

    x: Array  #: 2 pi for each angle that takes part, and else zero
    xi: Array  #: what the integrators must take up, so that the law asks for the same


@dataclass(frozen=True)
class Wrapping:
    """Which signals of a law are angles."""

    #: For each entry of ``r`` that is one, what follows it: a sensor, or past those a state.
    references: dict[int, int]
    integrators: Array
    #: For each other state that is one, the map from ``r`` to where the law brings it to rest.
    targets: dict[int, Array]

    @classmethod
    def of(
        cls,
        angles: Angles,
        law: Law,
        model: LinearModel | NonlinearModel,
        at_rest: Callable[[], dict[int, Array]],
    ) -> Wrapping:
        """Find them. ``at_rest`` returns the `targets` of all the states that need one."""
        sensors = model.sensors
        p = len(model.sensors)
        place = {sensors.positions[k]: k for k in angles.sensors.tolist()}
        place |= {sensors.total + k: p + k for k in angles.states.tolist()}
        references = {k: place[index] for k, index in enumerate(law.tracked) if index in place}
        integrators = np.flatnonzero(np.isin(law.integrated, angles.sensors))
        others = [k for k in angles.states.tolist() if sensors.total + k not in law.tracked]
        if law.function is not None or not (others and law.actuators):
            return cls(references, integrators, {})
        targets = {k: row for k, row in at_rest().items() if k in others}
        return cls(references, integrators, targets)

    def nearest_references(self, r: Array, yhat: Array, xhat: Array) -> Array:
        """Return ``r``, with each angle moved by whole turns to be nearest to its estimate."""
        section("Move each reference by whole turns to be nearest its estimate", xhat)
        estimates = [*yhat, *xhat]
        moved = list(r)
        for k, index in self.references.items():
            moved[k] = estimates[index] + wrapped(r[k] - estimates[index])
        return named("nearest_r", _like(moved, xhat), "r")

    def nearest_estimates(self, r: Array, xhat: Array) -> Array:
        """Return ``xhat``, with each angle that follows no reference nearest to its target."""
        section("Move each other angle by whole turns to be nearest where it comes to rest", xhat)
        moved = xhat.copy()
        for k, row in self.targets.items():
            target = (row * r).sum()
            moved[k] = target + wrapped(xhat[k] - target)
        return named("nearest", moved, "x")


def model_turns(step: Step, params: Params) -> list[Array]:
    """Return the turns that an observer ignores: of each angle alone, or else of all together."""
    observer = step.observer
    point = step.point

    def is_ignored(turn: Array) -> bool:
        verdicts = []
        for count, deviation in _trials(len(turn)):
            with suppress(ValueError), np.errstate(all="ignore"):  # a model has its domain
                z = observer.start(0.0, point.x + deviation, None, point.u, params)
                verdicts.append(observer.ignores(count * turn, z, point.u, params))
        return bool(verdicts) and all(verdicts)

    candidates = math.tau * np.eye(len(point.x))[observer.angles.states]
    alone = [is_ignored(turn) for turn in candidates]
    coupled = candidates[np.logical_not(alone)]
    together = [coupled.sum(axis=0)] if len(coupled) > 1 and is_ignored(coupled.sum(axis=0)) else []
    return [*candidates[np.array(alone, bool)], *together]


def law_ignores(step: Step, turn: Turn, params: Params) -> bool:
    """Tell whether the law asks for the same input after any number of some turns."""
    if not step.law.actuators:
        return True
    n = len(turn.x)
    count_xi = len(turn.xi)
    rest = step.sample_at_rest(params)
    inputs = []
    differences = []
    for count, deviation in _trials(n + count_xi + len(rest.r)):
        x, xi, r = np.split(deviation, [n, n + count_xi])
        sample = rest._replace(r=r)
        with suppress(ValueError), np.errstate(all="ignore"):  # a function has its domain
            v = step.unsaturated(sample, step.point.x + x, xi)
            turned = step.unsaturated(
                sample, step.point.x + x + count * turn.x, xi + count * turn.xi
            )
            inputs.append(abs(v))
            differences.append(abs(turned - v) / abs(count))
    if not inputs:
        return False
    return bool((np.max(differences, axis=0) <= SAME_INPUT * np.max(inputs, axis=0)).all())


def _trials(size: int) -> Iterator[tuple[int, Array]]:
    """Yield a number of turns, and a deviation from the operating point to try them at."""
    random = np.random.default_rng(0)
    for distance in TRIAL_DISTANCES:
        for count in TRIAL_TURNS:
            yield count, distance * random.standard_normal(size)


def warn_of_long_ways(angles: Angles, law: Law, model: LinearModel | NonlinearModel) -> None:
    """Warn where a controller was given angles, and yet its reference would not wrap."""
    if angles.states.size and law.function is not None and not law.tracked:
        warn(
            "K is a function, so nothing says which entries of r are angles, and they will not "
            "wrap. Name what follows r with tracked=, or wrap the error inside K."
        )
    for k, position in enumerate(model.sensors.positions if isinstance(model, LinearModel) else ()):
        (seen,) = np.nonzero(model.C[k])  # type: ignore[union-attr]
        reads_an_angle = len(seen) == 1 and seen[0] in angles.states
        if reads_an_angle and position in law.tracked and k not in angles.sensors:
            warn(
                f"{model.sensors.labels[k]!r} reads the angle {model.states[seen[0]]!r}, but is "
                "not among angles, so its readings and its reference will not wrap. Add it there, "
                "in radians."
            )


def warn_of_growing_states(model: LinearModel, law: Law, turns: tuple[Turn, ...]) -> None:
    """Warn, for single precision, of a free state that grows and has no whole turns taken off."""
    unwound = {model.states[k] for turn in turns for k in np.flatnonzero(turn.x)}
    growing = [label for label in free_states(model, law) if label not in unwound]
    if growing and Regulator(model, law.actuators, law.tracked).drifting().any():
        warn(
            f"At a constant reference {growing[0]!r} grows without bound, and in float it loses a "
            "digit for each tenfold, which adds noise to the estimate. If it is an angle, name it "
            "and its sensor in angles=. Otherwise, unless its travel is short, use dtype='double'."
        )


def _like(entries: list[float], array: Array) -> Array:
    """Return some numbers or symbols as an array of the same kind as another."""
    return np.array(entries, array.dtype).view(type(array))
