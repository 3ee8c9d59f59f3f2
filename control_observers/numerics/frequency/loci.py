"""Where the characteristic loci, the eigenvalues of a frequency response, cross a line.

Close eigenvalues cannot be told apart on a coarse grid, and a jump from one to another looks like
a crossing. So no branch is followed by itself: an interval is cut, and all the eigenvalues are
matched anew, until it is so short that a change of side must be a crossing.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq, linear_sum_assignment

from ..dense import Array
from .peaks import least_between

#: Across this fraction of a step of the grid, a straight line finds a crossing to rounding.
SHORT = 1e-6
#: An eigenvalue this near the line, relative to its size, is on it.
ON_LINE = 1e-13
#: An interval is cut on both sides of the expected crossing, at least and at most this fraction
#: of it away. The shorter the interval, the better a straight line predicts the crossing.
LEAST_REACH = 1e-4
MOST_REACH = 0.03

#: Functions of some eigenvalues: their heights above a line, or a mask of those that matter.
Level = Callable[[Array], Array]


class Point(NamedTuple):
    """A frequency, with all the eigenvalues there."""

    frequency: float
    values: Array


class Loci:
    """The eigenvalues of a matrix as functions of frequency."""

    def __init__(self, grid: Array, values: Array, matrix_at: Callable[[float], Array]) -> None:
        self.grid = grid
        self.paths = tracked(values)
        self._matrix_at = matrix_at

    def crossings(self, level: Level, wanted: Level) -> Iterator[tuple[float, complex]]:
        """Yield each frequency and value at which ``level`` is zero, near the wanted values."""
        height = level(self.paths)
        matter = wanted(self.paths)
        changes = (height[:-1] * height[1:] <= 0) & (matter[:-1] | matter[1:])
        for k in np.flatnonzero(changes.any(axis=1)).tolist():
            yield from self._within(level, wanted, self._point(k), self._point(k + 1), 1.0)
        # Between two samples on one side, a curve may dip across and back.
        side = np.sign(height[1:-1])
        before, here, after = (side * part for part in (height[:-2], height[1:-1], height[2:]))
        dips = (here <= np.minimum(before, after)) & (2 * here < np.maximum(before, after))
        for k, branch in np.argwhere(dips & matter[1:-1]):
            lowest = self._nearest_approach(level, k + 1, branch)
            yield from self._within(level, wanted, self._point(k), lowest, 1.0)
            yield from self._within(level, wanted, lowest, self._point(k + 2), 1.0)

    def at(self, frequency: float) -> Point:
        """Return the eigenvalues at one frequency, in no order."""
        return Point(frequency, eigenvalues_of(self._matrix_at(frequency)))

    def _point(self, index: int) -> Point:
        return Point(self.grid[index], self.paths[index])

    def _within(
        self, level: Level, wanted: Level, start: Point, stop: Point, share: float
    ) -> Iterator[tuple[float, complex]]:
        """Yield the crossings in an interval that is ``share`` of a step of the grid."""
        if len(start.values) == 1:
            yield from self._of_one_locus(level, wanted, start, stop)
            return
        values = np.array([start.values, _matched(start.values, stop.values)])
        height = level(values)
        matter = wanted(values).any(axis=0)
        on_line = abs(height) <= ON_LINE * abs(values)
        for end, branch in np.argwhere(on_line & matter):
            yield (start, stop)[end].frequency, complex(values[end, branch])
        changing = (height[0] * height[1] < 0) & matter & ~on_line.any(axis=0)
        if not changing.any():
            return
        first, last = values[:, changing]
        width = stop.frequency - start.frequency
        roots = height[0, changing] / (height[0, changing] - height[1, changing])
        if share <= SHORT:
            yield from zip(start.frequency + roots * width, first + roots * (last - first))
            return
        reach = min(max(share, LEAST_REACH), MOST_REACH)
        cuts = sorted({0.0, 0.5, 1.0, max(roots[0] - reach, 0.0), min(roots[0] + reach, 1.0)})
        points = [start, *(self.at(start.frequency + cut * width) for cut in cuts[1:-1]), stop]
        for i, length in enumerate(np.diff(cuts)):
            yield from self._within(level, wanted, points[i], points[i + 1], share * length)

    def _of_one_locus(
        self, level: Level, wanted: Level, start: Point, stop: Point
    ) -> Iterator[tuple[float, complex]]:
        """Do as `_within` where there is nothing to confuse, so that Brent's method serves."""
        ends = {point.frequency: point.values[0] for point in (start, stop)}
        if not any(wanted(value) for value in ends.values()):
            return
        on_line = [each for each in ends.items() if abs(level(each[1])) <= ON_LINE * abs(each[1])]
        yield from on_line
        if on_line or level(start.values[0]) * level(stop.values[0]) > 0:
            return

        def value_at(frequency: float) -> Any:
            return ends[frequency] if frequency in ends else self._matrix_at(frequency)[0, 0]

        width = stop.frequency - start.frequency
        root = brentq(lambda w: level(value_at(w)), *ends, xtol=SHORT**2 * width)
        yield root, value_at(root)

    def _nearest_approach(self, level: Level, index: int, branch: int) -> Point:
        """Return where a branch, or any that could be taken for it, comes nearest the line."""
        grid = self.grid[index - 1 : index + 2]
        paths = self.paths[index - 1 : index + 2]
        side = np.sign(level(paths[1, branch]))
        close = abs(paths[1] - paths[1, branch]) <= abs(np.diff(paths[:, branch])).max()
        alike = close & (side * level(paths) > 0).all(axis=0)

        def height(frequency: float) -> float:
            expected = np.array([np.interp(frequency, grid, path) for path in paths.T])
            return (side * level(_matched(expected, self.at(frequency).values)[alike])).min()

        return self.at(least_between(height, grid[0], grid[2]))


def eigenvalues_of(M: Array) -> Array:
    """Return the eigenvalues of a matrix, or of each in a stack."""
    return M[..., 0] if M.shape[-1] == 1 else np.linalg.eigvals(M)


def tracked(eigenvalues: Array) -> Array:
    """Order each row like the one before, so that a column follows one eigenvalue."""
    paths = eigenvalues.copy()
    if paths.shape[1] > 1:
        for k in range(1, len(paths)):
            paths[k] = _matched(paths[k - 1], paths[k])
    return paths


def _matched(before: Array, after: Array) -> Array:
    if len(after) == 1:
        return after
    # Squared distances keep the order of two branches that run along one curve.
    return after[linear_sum_assignment(abs(before[:, None] - after) ** 2)[1]]
