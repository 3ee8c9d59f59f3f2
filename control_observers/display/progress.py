"""Showing how far a long run has come."""

import sys
import time
from collections.abc import Callable
from typing import Any

#: Seconds before the first report, and between reports.
QUIET = 1.0
INTERVAL = 0.2

Progress = Callable[[float], None]


def as_progress(progress: Any, verb: str = "Estimating") -> Progress:
    """Check ``progress=``, and return the function to call with the fraction done."""
    if callable(progress):
        return progress
    if progress not in (None, False, True):
        raise TypeError(f"progress must be True, False or a function, not {progress!r}.")
    return _Printer(verb) if progress else lambda fraction: None


def part_of(progress: Progress, start: float, share: float) -> Progress:
    """Return the report of one pass among several."""
    return lambda fraction: progress(start + share * fraction)


class _Printer:
    def __init__(self, verb: str) -> None:
        self.verb = verb
        self.due = time.monotonic() + QUIET
        self.shown = False

    def __call__(self, fraction: float) -> None:
        finished = fraction >= 1
        if time.monotonic() >= self.due or (finished and self.shown):
            print(
                f"\r{self.verb}: {fraction:4.0%}", end="\n" * finished, file=sys.stderr, flush=True
            )
            self.due = time.monotonic() + INTERVAL
            self.shown = True
