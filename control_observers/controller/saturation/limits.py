"""How far and how fast the actuators can move."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...numerics.dense import Array
from ...numerics.staging import clip, named, section
from ...observer.dynamics import Declare

#: A continuous rate limiter is a lag, this many times as fast as the fastest pole of the law.
LAG_SPEED = 100.0
#: What C code says of each bound.
LIMIT_MEANINGS = {
    "low": "the least of each input; -INFINITY for no limit",
    "high": "the greatest",
    "fall": "the least rate of each input, in units a second; not positive",
    "rise": "the greatest; not negative",
    "norm": "the greatest norm of each group of inputs; not negative",
}


@dataclass(frozen=True)
class RateLimits:
    """``fall <= u' <= rise``. The limiter's state is its ``previous`` output.

    The input may move as far as its rates take it in the time ``horizon``: one sample. In
    continuous time the horizon is short, and the state is the output, which follows as a lag.
    """

    fall: Array
    rise: Array
    horizon: float
    #: Marks the actuators behind such a lag. In discrete time there are none.
    lagged: Array


@dataclass(frozen=True)
class NormLimits:
    """Bounds on the Euclidean norms of some groups of actuators."""

    members: Array  #: a row for each group, with 1 for each of its actuators
    radii: Array

    def scaled(self, v: Array) -> Array:
        """Return the control with each group brought within its circle, in the same direction."""
        section("Limit each norm: where it is too large, scale its inputs by radius / norm", v)
        norms = named("norm", np.sqrt(self.members @ (v * v)))
        is_outside = (norms > self.radii) & (self.radii >= 0)
        scales = named(
            "scale", np.where(is_outside, self.radii, 1) / np.where(is_outside, norms, 1)
        )
        return named("scaled", v * (self.members.T @ scales + ~self.members.any(axis=0)), "u")


@dataclass(frozen=True)
class Limits:
    """``low <= u <= high``, and perhaps limits on rates and norms. Any bound may be infinite."""

    low: Array
    high: Array
    rates: RateLimits | None = None
    norms: NormLimits | None = None

    @classmethod
    def none(cls, count: int) -> "Limits":
        """Return infinite limits for some actuators."""
        return cls(np.full(count, -np.inf), np.full(count, np.inf))

    def bounds(self) -> dict[str, Array]:
        """Return each kind of bound that there is, by label."""
        bounds = {"low": self.low, "high": self.high}
        if self.rates is not None:
            bounds |= {"fall": self.rates.fall, "rise": self.rates.rise}
        if self.norms is not None:
            bounds["norm"] = self.norms.radii
        return bounds

    def with_bounds(self, bounds: dict[Any, Array]) -> "Limits":
        """Undo `bounds`."""
        rates = self.rates and replace(self.rates, fall=bounds["fall"], rise=bounds["rise"])
        norms = self.norms and replace(self.norms, radii=bounds["norm"])
        return Limits(bounds["low"], bounds["high"], rates, norms)

    def with_constants(self, declare: Declare) -> "Limits":
        """Return them with what ``declare`` gives for each bound."""
        bounds = self.bounds().items()
        return self.with_bounds(
            {key: declare(key, each, LIMIT_MEANINGS[key]) for key, each in bounds}
        )

    def nearest(self, v: Array, previous: Array) -> Array:
        """Return a control within all the limits."""
        if self.norms is not None:
            v = self.norms.scaled(v)
        least, greatest = self.window(previous)
        section("Saturate: u = sat(v)", v)
        return clip(v, least, greatest)

    def clip(self, u: Array) -> Array:
        """Return the nearest input between the limits."""
        return clip(u, self.low, self.high)

    def within(self, u: Array) -> Array:
        """Do as `clip`, for the norms too."""
        return self.clip(u if self.norms is None else self.norms.scaled(u))

    def window(self, previous: Array) -> tuple[Array, Array]:
        """Return the least and the greatest input within reach. ``low`` and ``high`` come first."""
        if self.rates is None:
            return self.low, self.high
        section("Rate limits: previous + fall dt <= u <= previous + rise dt", previous)
        least = previous + self.rates.fall * self.rates.horizon
        greatest = previous + self.rates.rise * self.rates.horizon
        return named("least", self.clip(least), "u"), named("greatest", self.clip(greatest), "u")

    def output(self, limited: Array, previous: Array) -> Array:
        """Return the input to the plant, for a control that is within the `window`."""
        if self.rates is None or not self.rates.lagged.any():
            return limited
        return np.where(self.rates.lagged, self.clip(previous), limited)

    def remember(self, limited: Array, previous: Array) -> Array:
        """Return the next value of ``previous``, or its rate."""
        if self.rates is None:
            return previous
        if not self.rates.lagged.any():
            return limited
        return np.where(self.rates.lagged, (limited - previous) / self.rates.horizon, 0.0)
