"""What every observer has in common: a start, a step and an estimate."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..model.nonlinear_plant import NonlinearModel, Params
from ..model.operating_point import OperatingPoint
from ..model.signals import Angles
from ..numerics.angles import wrapped_at
from ..numerics.dense import Array
from ..numerics.staging import named

#: Two samples of a nonlinear observer are the same to this fraction, which its integrator allows.
SAME_SAMPLE = 1e-6

#: Takes a constant's label, its value and its meaning, and gives symbols that C prints by name.
Declare = Callable[[str, Any, str], Any]


def is_measured(y: Array) -> Array:
    """Mark the sensors that have a measurement."""
    return named("is_measured", np.isfinite(y), "y")


class ObserverDynamics:
    """The equations of an observer. A nonlinear one's state begins with the estimate before ``y``.

    `advance` and `estimate` take numbers or symbols.
    """

    #: The name under which observers with these equations are stored.
    kind = ""
    #: The relative error allowed to each step of a replay.
    tolerance = 1e-8
    #: Whether the estimate depends at once on ``y`` and ``u``.
    direct = False
    angles = Angles.stored(None)
    model: Any

    @staticmethod
    def rebuild(kind: str, model: NonlinearModel, settings: dict[str, Any]) -> ObserverDynamics:
        """Return the equations of a stored observer."""
        subclass: Any = next(
            candidate for candidate in ObserverDynamics.__subclasses__() if candidate.kind == kind
        )
        return subclass(model, **settings)

    def settings(self) -> dict[str, Any]:
        """Return the constructor's arguments after the model, as arrays and users' functions."""
        raise NotImplementedError

    def start(self, t: float, guess: Array, y: Array | None, u: Array, params: Params) -> Array:
        """Return ``z`` for a guess of the plant's state."""
        return guess

    def advance(self, t: float, z: Array, y: Array, u: Array, params: Params) -> Array:
        """Return the derivative of ``z``, or its next value. NaN in ``y`` is no reading."""
        raise NotImplementedError

    def estimate(self, t: float, z: Array, y: Array, u: Array, params: Params) -> Array:
        """Return the estimate."""
        raise NotImplementedError

    def innovation(self, t: float, z: Array, y: Array, u: Array, params: Params) -> Array:
        """Return each measurement less its prediction; NaN where there is none."""
        return wrapped_at(y - self.outputs(t, self.prior(z), u, params), self.angles.sensors)

    def with_constants(self, declare: Declare, point: OperatingPoint) -> ObserverDynamics:
        """Return it with what ``declare`` gives for each constant gain."""
        return self

    def prior(self, z: Array) -> Array:
        """Return the estimate before the measurement, in the coordinates of a live state."""
        return z[: len(self.model.states)]

    def turned(self, z: Array, turn: Array) -> Array:
        """Return a live state for a plant whose state is larger by ``turn``."""
        return z + np.pad(turn, (0, len(z) - len(turn)))

    def ignores(self, turn: Array, z: Array, u: Array, params: Params) -> bool:
        """Tell whether a sample from ``z`` is the same with some whole turns added to it."""
        xhat = self.prior(z)
        y = self.outputs(0.0, xhat, u, params)
        following = self.advance(0.0, z, y, u, params)
        difference = self.advance(0.0, self.turned(z, turn), y, u, params) - following
        error = abs(difference - self.turned(0 * z, turn))
        return bool((error <= SAME_SAMPLE * (abs(following) + abs(turn).max())).all())

    def outputs(self, t: float, xhat: Array, u: Array, params: Params) -> Array:
        """Return what the sensors would read; NaN where that is not defined."""
        return self.model.h(t, xhat, u, params, np.zeros(len(self.model.sensors), bool))

    def changed(self, model: NonlinearModel, angles: Angles) -> ObserverDynamics:
        """Return the same observer on another form of its model, and with more angles."""
        settings = self.settings() | {"angles": self.angles.union(angles).as_lists()}
        return ObserverDynamics.rebuild(self.kind, model, settings)

    def covariances(self, states: Array) -> Array | None:
        """Return the covariance carried in each row of states, if there is one."""
        return None
