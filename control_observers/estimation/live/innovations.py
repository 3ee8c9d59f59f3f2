"""A live filter's latest innovations, and its warning when they contradict it."""

import math
from collections import deque
from itertools import islice
from typing import Any

import numpy as np

from ...numerics.dense import Array
from ...numerics.filtering.gate import MOST_REJECTIONS
from ...numerics.precision import DOUBLE
from ..contradictions import Call, Evidence, warn_of_contradictions

#: The innovations of this many corrections are kept.
RECENT = 500
#: A reading that is used though this many standard deviations off sets off a look at them all. One
#: that the gate leaves out does so too, but only once in this many corrections.
ALARMING = 4.5
TEST_INTERVAL = 50
#: The levels of that alarm.
REJECTED = 1.0
SURPRISED = 2.0
#: The count of missing readings stops here, as a 32-bit int does in C.
MOST_MISSING = 2**31 - 1


def innovation_summary(
    y: Array, nu: Array, variance: Array, used: Array
) -> tuple[list[Array], Any]:
    """Return what is kept of a correction, and the level of its alarm; on numbers or symbols."""
    rejected = np.isfinite(y) & ~used
    is_alarming = (used & (nu * nu > ALARMING**2 * variance)).any()
    alarm = np.where(is_alarming, SURPRISED, np.where(rejected.any(), REJECTED, 0.0))
    return [y, nu, variance, rejected], alarm


def missing_after(missing: Array, readings: Array) -> Array:
    """Return each sensor's run of corrections without a reading, after some more rows of them."""
    run = np.isnan(readings)[::-1].cumprod(axis=0).sum(axis=0)
    return np.where(run < len(readings), run, np.minimum(missing + run, MOST_MISSING))


class Innovations:
    """The time of each recent correction, and its `innovation_summary`, as bytes for speed."""

    def __init__(self, labels: tuple[str, ...]) -> None:
        self._labels = labels
        self.rows = deque[tuple[float, bytes]](maxlen=RECENT)
        self.has_warned = False
        self.has_recovered = False
        self._looked_at = -math.inf
        #: Whether no earlier corrections were left out when these were stored.
        self.are_first = True

    def latest(self) -> Array:
        """Return the findings of the latest correction."""
        if not self.rows:
            return np.array([[np.nan], [np.nan], [np.nan], [0.0]]) * np.ones(len(self._labels))
        return np.frombuffer(self.rows[-1][1]).reshape(4, -1).copy()

    def missing_after(self, missing: Array, count: int) -> Array:
        """Return each sensor's run of corrections without a reading, ``count`` corrections on."""
        rows = b"".join(row for _, row in islice(self.rows, len(self.rows) - count, None))
        readings = np.frombuffer(rows).reshape(count, 4, len(self._labels))[:, 0]
        return missing_after(missing, readings)

    def evidence(self) -> Evidence:
        """Return them all."""
        times = np.array([time for time, _ in self.rows])
        table = np.frombuffer(b"".join(row for _, row in self.rows))
        y, nu, variance, rejected = table.reshape(len(times), 4, len(self._labels)).swapaxes(0, 1)
        with np.errstate(invalid="ignore"):
            sigma = np.where(variance < DOUBLE.unknown**2, np.sqrt(variance), np.inf)
        return Evidence(self._labels, times, y, nu, sigma, rejected > 0)

    def check(self, alarm: float, call: Call, states: int) -> None:
        """Warn of innovations that flatly contradict the filter, and set ``has_warned``."""
        rows = self.rows
        is_soon = len(rows) < TEST_INTERVAL or rows[-TEST_INTERVAL][0] < self._looked_at
        if (alarm == REJECTED and is_soon) or not rows:
            return
        self._looked_at = rows[-1][0]
        evidence = self.evidence()
        # A short run of rejections is left to the gate's own recovery, which warns.
        is_brief = self.has_recovered or evidence.rejected.sum(axis=0).max() <= MOST_REJECTIONS
        start = states + 1 if self.are_first and len(rows) < RECENT else -1
        self.has_warned = True  # in case that the warning is raised as an error
        with np.errstate(all="ignore"):
            self.has_warned = warn_of_contradictions(evidence, call, start, is_brief)

    def forget_after(self, time: float) -> None:
        """Drop the corrections that are about to be taken again."""
        while self.rows and self.rows[-1][0] > time:
            self.rows.pop()
