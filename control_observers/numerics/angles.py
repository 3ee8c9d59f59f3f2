"""Angles that wrap."""

import math

import numpy as np

from .dense import Array

NO_ANGLES = np.zeros(0, int)
#: A change within this many radians of a whole turn is taken for a jump across the cut.
TURN_SLACK = 0.5


def wrapped(angles: Array) -> Array:
    """Return angles between -pi and pi."""
    return angles - whole_turns(angles)


def whole_turns(angles: Array) -> Array:
    """Return the multiples of 2 pi that are nearest to some angles."""
    return math.tau * turn_count(angles)


def turn_count(angles: Array) -> Array:
    """Return the nearest whole numbers of turns. Half a turn counts as none, so pi stays pi."""
    return np.copysign(np.ceil(abs(angles) / math.tau - 0.5), angles)


def wrapped_at(values: Array, angles: Array) -> Array:
    """Return a vector, or rows, with the entries at some positions wrapped."""
    if angles.size:
        values = values.copy()
        for position in angles.tolist():
            values[..., position] = wrapped(values[..., position])
    return values


def across_the_cut(values: Array, centre: Array) -> Array:
    """Return some values near a centre, less a whole turn where one has jumped by about that."""
    change = values - centre
    is_whole_turn = abs(abs(change) - math.tau) < TURN_SLACK
    has_jumped = is_whole_turn & (abs(centre) < math.tau + TURN_SLACK)
    return np.where(has_jumped, values - math.tau * np.sign(change), values)
