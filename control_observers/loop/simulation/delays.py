"""A linear sampled loop with a long delay, or with a predictor, run on the history of its commands.

As states, ``d`` past commands would cost ``d^2`` in each sample. So the loop is cut at them, and
takes what it needs of them as inputs: the late command for the plant, and the predictor's transit.
"""

import numpy as np

from ...numerics.dense import Array
from ..assembly import Loop
from .pieces import LureLoop


def delayed_states(
    loop: Loop, lure: LureLoop, state: Array, first: Array, outside: Array, forcing: Array
) -> tuple[Array, Array]:
    """Return the state at each sample, and ``outside`` with the delayed signals.

    ``lure`` is the ``loop`` without its long delay. Before the start the command was ``first``.
    """
    m = len(first)
    taps = _taps(loop)
    count = len(outside)
    # Each row is [state, outside with the delayed signals, 1, the limiter's results].
    rows = np.zeros((count + 1, lure.advance.shape[1]))
    delayed = slice(lure.width - 1 - len(taps), lure.width - 1)
    rows[:-1, lure.order : delayed.start] = outside[:, :-1]
    rows[:, delayed.stop] = 1
    rows[0, : lure.order] = state
    rows[1:, : lure.order] = forcing

    # The history runs from the last sample to the first, so each window has the newest first.
    history = np.tile(first, count + taps.shape[1] // m)
    onward = np.vstack([lure.advance, lure.command])
    arguments = np.zeros(sum(lure.limiter.sizes) if lure.limiter else 0)
    results = np.zeros(len(arguments))
    limit = lure.limiter.bound(arguments, results) if lure.limiter else None
    for k, (row, following) in enumerate(zip(rows, rows[1:, : lure.order])):
        newest = (count - k) * m
        row[delayed] = taps.dot(history[newest : newest + taps.shape[1]])
        if limit:
            lure.into_limiter.dot(row[: lure.width], out=arguments)
            limit()
            row[lure.width :] = results
        found = onward.dot(row)
        following += found[:-m]
        history[newest - m : newest] = found[-m:]
    return rows[:-1, : lure.order], rows[:-1, lure.order : lure.width]


def _taps(loop: Loop) -> Array:
    """Return the matrix from the past commands, newest first, to the delayed signals."""
    m = len(loop.law.actuators)
    whole = loop.hold.whole if loop.hold.is_long else 0
    size = max(whole * m, loop.law.pending)
    rows = [np.eye(m, size, (whole - 1) * m)] if whole else []
    if loop.law.predictor is not None:
        rows.append(np.pad(loop.law.predictor.taps(), [(0, 0), (0, size - loop.law.pending)]))
    return np.vstack(rows)
