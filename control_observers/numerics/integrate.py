"""Integrate from one sample to the next, in a bounded number of steps.

The method is the explicit Runge-Kutta pair of Dormand and Prince, of orders 5 and 4, with error
control. On numbers, a stiff problem goes to SciPy's LSODA.
"""

import os
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import LSODA, RK45

from .dense import Array
from .precision import DOUBLE
from .staging import alike, is_numeric, repeat, rolled, section, span, unrolled, writable

#: The explicit steps allowed between two samples. A problem that needs more counts as stiff.
EXPLICIT_STEPS = 150
#: The stiff solver's steps between two samples, before it gives up.
STIFF_STEPS = 20_000
#: C has no stiff solver to turn to, so its integrator may take this many steps.
RECORDED_STEPS = 2000
#: A stiff step that leaves the model's domain is tried again this often, each time shorter.
RETRIES = 200
#: Retries end at this share of the interval, where the time itself is near round-off.
SHORTEST_RETRY = 1e-14
#: The stiff solver chatters on a switch if, in so many steps, a rate changes sign so many times,
#: while at that pace the interval would take so many times the steps allowed. A smooth
#: oscillation takes far more steps for each change of sign.
CHATTER_STEPS = 300
CHATTER_REVERSALS = 60
CHATTER_SLOWNESS = 10

#: The Butcher tableau of Dormand and Prince's pair, with the last stage at the new state.
NODES = np.append(RK45.C, 1.0)
WEIGHTS = np.pad(np.vstack([np.pad(RK45.A, [(0, 0), (0, 1)]), RK45.B]), [(0, 0), (0, 1)])
ERRORS = np.array(RK45.E)
#: The next step is this share of that which would just meet the tolerance.
SAFETY = 0.9
#: The limits on the ratio of one step to the last, since the error estimate is only local.
LEAST_FACTOR = 0.2
GREATEST_FACTOR = 5.0
#: Added to the scaled error, so that an error of zero gives a finite step.
LEAST_ERROR = 1e-10
#: Taken from a number of steps before it is rounded up, so that round-off does not add a step.
COUNT_SLACK = 1e-9
#: Where an entry has no size of its own, its size is at least this share of the largest.
LEAST_RELATIVE_SIZE = 1e-9
#: The size of every entry, if none has a size or a rate.
FALLBACK_SIZE = 1e-6
#: The relative change of the arguments that shows how large a rate's terms are.
NUDGE = 1e-4
#: Multiples of this, modulo 1, are all different and evenly spread.
GOLDEN = (5**0.5 - 1) / 2
#: A rate may be off by this many times the resolution of its terms.
ROUND_OFF = 4.0

# Before SciPy 1.17 LSODA keeps its state in globals, and serves one problem at a time.
_LSODA = threading.RLock()


def _free_lsoda() -> None:
    """Forget, in a forked child, a thread of the parent's that was integrating."""
    global _LSODA
    _LSODA = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_free_lsoda)


class DomainError(ValueError):
    """A function has no finite value at a point, which may be only a trial step too long."""


Rate = Callable[[Any, Array], Array]
#: A function of the time, the state and some signals.
Driven = Callable[[Any, Array, Array], Array]


class Ramp(NamedTuple):
    """Signals that go from start to end over a step. Each is rounded as a number of its size."""

    start: Array
    end: Array
    sizes: Array

    @classmethod
    def held(cls, values: Array) -> "Ramp":
        """Return signals that do not change."""
        return cls(values, values, values)


class Integrator:
    """Takes explicit steps. On numbers it turns to a stiff solver, and remembers that it had to."""

    def __init__(
        self,
        tolerance: float = 1e-8,
        subject: str = "estimate",
        resolution: float = DOUBLE.resolution,
        most_steps: int = EXPLICIT_STEPS,
        most_stiff_steps: int = STIFF_STEPS,
    ) -> None:
        self.tolerance = tolerance
        self._resolution = resolution
        self._most_steps = most_steps
        self._most_stiff_steps = most_stiff_steps
        self._subject = subject
        self._stiff = False
        self._fault: DomainError | None = None
        self._fault_time = np.inf

    def driven_change(
        self, function: Driven, t: Any, length: Any, x: Array, size: Array, signals: Ramp
    ) -> Array:
        """Do as `change` for ``dx/dt = function(t, x, u)``, to no more than round-off allows.

        At rest a rate is what rounding leaves of terms that cancel. A state near zero cannot then
        be held to a fraction of its own size, however short the steps.
        """
        slope = (signals.end - signals.start) / length

        def rate(since: Any, state: Array) -> Array:
            return function(t + since, unrolled(state), signals.start + since * slope)

        first = rate(0.0, x)
        terms = _sizes_of_terms(function, t, x, signals, first)
        # The last part stands for the round-off that reaches a state through the others.
        round_off = self._resolution * length * (ROUND_OFF * terms + terms.max() / ROUND_OFF)
        size = np.maximum(size, round_off / self.tolerance)
        if not (is_numeric(size) and size.all()):
            guess = np.where(size > 0, size, abs(first) * length)
            least = np.where(guess.max() > 0, LEAST_RELATIVE_SIZE * guess.max(), FALLBACK_SIZE)
            size = np.where((size == 0).any(), np.maximum(guess, least), size)
        return self.change(rate, t, length, x, size, first)

    def change(
        self, rate: Rate, start: Any, length: Any, x: Array, size: Array, first: Array
    ) -> Array:
        """Return how much ``x`` changes over ``length``. ``rate`` takes the time since ``start``.

        ``size`` is the typical size of each entry, to which its error is held; it must be positive.
        ``first`` is the rate at the start. On symbols, a failure gives NaN.
        """
        if not is_numeric(x):
            change, arrived = self._dormand_prince(rate, length, rolled(x), first, size)
            return alike(np.where(arrived, change, np.nan), x)
        self._fault = None
        self._fault_time = np.inf
        guarded = self._guarded(rate)
        if not self._stiff:
            change, arrived = self._dormand_prince(guarded, length, x, first, size)
            if arrived:
                return change
        end = self._solve_stiff(guarded, length, x, size)
        if end is None:
            raise self._fault or ValueError(
                f"The {self._subject} diverged, or switches too fast to integrate, between "
                f"t = {start:g} and t = {start + length:g}. Check the model, the gain and the "
                "start. If a state sticks at a switch, as with Coulomb friction at rest, smooth "
                "the switch: write np.tanh(v / v_small) for np.sign(v)."
            )
        self._stiff = True
        return end - x

    def _dormand_prince(
        self, rate: Rate, length: Any, x: Array, first: Array, size: Array
    ) -> tuple[Array, Any]:
        """Return the change of ``x``, and whether it has got to the end.

        This tries the whole length first and remembers nothing, so a step gives the same result
        from a log, live and in C. SciPy's solver takes longer to set up than most of these do.
        """
        nodes = alike(NODES, x)
        weights = alike(WEIGHTS, x)
        size = alike(size, x)

        def attempt(now: _Progress) -> _Progress:
            parts = np.fmax(np.ceil(now.left / now.step - COUNT_SLACK), 1.0)
            h = now.left / parts
            section("Dormand and Prince's stages: k[i] = rate(x + h sum a[i][j] k[j])", x)
            k = writable(np.zeros((7, len(x))), x)
            trial = writable(np.zeros(len(x)), x)
            k[0] = now.rate
            for i in span(x, 1, 7):
                trial[:] = now.change + h * (weights[i] @ k)
                k[i] = rate(length - now.left + nodes[i] * h, x + trial)
            section("Accept the step if its error is allowed, and choose the next step", x)
            allowed = self.tolerance * (size + abs(trial)) + self._resolution * abs(x + now.change)
            error = (abs(h * (ERRORS @ k)) / allowed).max()
            accepted = error <= 1
            # The local error goes as h^5. The power -3/16 is near -1/5, and takes only square
            # roots, which spares firmware the flash and the time of pow.
            fourth_root = np.sqrt(np.sqrt(error + LEAST_ERROR))
            factor = np.fmax(SAFETY * np.sqrt(np.sqrt(fourth_root)) / fourth_root, LEAST_FACTOR)
            return _Progress(
                change=np.where(accepted, trial, now.change),
                rate=np.where(accepted, k[6], now.rate),
                left=np.where(accepted, now.left - h, now.left)[()],
                step=h * np.where(factor < GREATEST_FACTOR, factor, GREATEST_FACTOR)[()],
                attempts=now.attempts + 1,
            )

        def going(now: _Progress) -> Any:
            has_hope = (now.attempts < self._most_steps) & (now.step > self._resolution * length)
            return has_hope & np.isfinite(now.rate.sum()) & (now.left > 0)

        zero = writable(np.zeros(len(x)), x)
        end = repeat(attempt, _Progress(zero, alike(first, x), length, length, 0), going)
        return end.change, end.left == 0

    def _solve_stiff(self, rate: Rate, length: float, x: Array, size: Array) -> Array | None:
        """LSODA accepts a step to NaN, so it is started again from the last finite point."""
        time = 0.0
        first = None
        retries = 0
        recent: list[tuple[float, Array]] = []
        tolerance = self.tolerance / 10
        with _LSODA:
            solver = LSODA(rate, time, x, length, rtol=tolerance, atol=tolerance * size)
            for _ in range(self._most_stiff_steps):
                solver.step()
                if solver.status == "failed":
                    break
                latest = rate(solver.t, solver.y)
                if np.isfinite(latest).all():
                    time = solver.t
                    x = solver.y.copy()
                    if solver.status == "finished":
                        return x
                    recent.append((time, np.sign(latest)))
                    if len(recent) == CHATTER_STEPS:
                        if self._chatters(recent, length):
                            break
                        recent.clear()
                    continue
                retries = retries + 1
                first = (solver.t - time) / 8
                if retries > RETRIES or first <= SHORTEST_RETRY * length:
                    break
                # Near the edge of the domain a state must be followed to its own size.
                size = np.clip(abs(x), LEAST_RELATIVE_SIZE * size, size)
                options = {"rtol": tolerance, "atol": tolerance * size}
                solver = LSODA(rate, time, x, length, first_step=first, **options)
        return None

    def _chatters(self, steps: list[tuple[float, Array]], length: float) -> bool:
        """Tell from some steps' times, and their rates' signs, whether the solver is stuck."""
        times, signs = map(np.array, zip(*steps))
        reach = (times[-1] - times[0]) / len(steps) * self._most_stiff_steps
        reversals = (signs[1:] != signs[:-1]).sum(axis=0).max()
        return reversals >= CHATTER_REVERSALS and CHATTER_SLOWNESS * reach < length - times[-1]

    def _guarded(self, rate: Rate) -> Rate:
        """Answer a trial step that leaves the model's domain with NaN, which shortens it."""

        def guarded(time: float, x: Array) -> Array:
            try:
                if np.isfinite(x).all():
                    return rate(time, x)
            except DomainError as fault:
                if time < self._fault_time:
                    self._fault = fault
                    self._fault_time = time
            return np.full(len(x), np.nan)

        return guarded


def _sizes_of_terms(function: Driven, t: Any, x: Array, signals: Ramp, first: Array) -> Array:
    """Estimate the size of the terms that each rate is the sum of, by nudging every argument."""
    # Unequal nudges keep a difference of equal terms from hiding them.
    nudges = NUDGE * (0.2 + np.arange(1, len(x) + len(signals.start) + 1) * GOLDEN % 1)
    nudged_x = x - nudges[: len(x)] * x
    nudged_signals = signals.start - nudges[len(x) :] * signals.sizes
    try:
        terms = abs(function(t, nudged_x, nudged_signals) - first) / NUDGE
    except ValueError:
        return abs(first)
    return np.maximum(np.where(np.isfinite(terms), terms, 0.0), abs(first))


class _Progress(NamedTuple):
    change: Array
    rate: Array
    left: Any  #: of the length. The last step is all of it, so it ends at exactly zero.
    step: Any
    attempts: Any
