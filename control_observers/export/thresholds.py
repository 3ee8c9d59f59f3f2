"""Find points on both sides of each threshold of a trace, however far from the start it is.

One input at a time is moved, in growing steps, until a threshold is crossed; bisection then finds
where. The search goes on from each point that takes a new branch, and so reaches nested ones.
"""

from typing import Any

import numpy as np

from ..numerics.dense import Array
from ..symbolic.graph import Graph
from ..symbolic.operations import COMPARISONS, Node, ancestors

#: The distances that an input is moved by: in steps of about four, to the end of float's range.
DISTANCES = np.append(0, np.geomspace(1e-6, 1e38, 74))
#: So many halvings narrow one such step to neighbouring doubles.
HALVINGS = 56
#: Points are taken at these fractions of that step from a threshold, so narrow bands have some.
MARGINS = np.array([0, 1e-8, -1e-8, 1e-4, -1e-4, 0.03, -0.03, 1, -1])
#: Each round crosses one more threshold, so this is the deepest nesting that is reached.
ROUNDS = 12
#: These bound the work of a round: the points that it starts from, and the crossings it bisects.
MOST_STARTS = 16
ENOUGH_CROSSINGS = 1000
#: Until the search knows this many combinations of branches, a new one is reason to keep a point.
MOST_COMBINATIONS = 64


def rows_across_thresholds(graph: Graph, near: Array) -> Array:
    """Return rows of a graph's inputs, from the ``near`` ones: the start, and others around it."""
    thresholds = _Thresholds(graph)
    # A product does not move while one factor is zero, so the last row is a start too.
    starts = near[[0, -1]]
    found = [starts]
    branches: set[tuple[int, int]] = set()
    combinations: set[bytes] = set()
    for _ in range(ROUNDS if thresholds.inputs else 0):
        crossings, used = thresholds.crossings(starts[:MOST_STARTS])
        if len(crossings) == 0:
            break
        rows = crossings.reshape(-1, near.shape[1])
        new = _with_new_branches(thresholds.branches(rows), branches, combinations)
        found += list(crossings[np.unique(new // len(MARGINS))])
        starts = np.vstack([rows[new], starts[used:]])
        if len(starts) == 0:
            break
    return np.vstack(found)


class _Thresholds:
    """The pairs of values that a graph compares."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        comparisons = [node for node in graph.nodes if node.op in COMPARISONS]
        pairs = [node.operands for node in comparisons]
        for node in graph.nodes:
            if node.op in ("fabs", "sign", "copysign"):
                pairs.append((node.operands[-1], 0.0))
        # A small band or disc, such as (x - 500)**2 < 1, is found by its centre.
        for node in ancestors(comparisons):
            is_square = node.op == "multiply" and node.operands[0] is node.operands[1]
            if is_square or node.op in ("hypot", "pow"):
                pairs += [(each, 0.0) for each in node.operands if isinstance(each, Node)]
        self._compared = Graph(graph.inputs, [value for pair in pairs for value in pair])
        read = {node.name for node in ancestors(self._compared.outputs)}
        #: The positions of the inputs that move any threshold.
        self.inputs = [k for k, node in enumerate(graph.inputs) if node.name in read]

    def sides(self, rows: Array) -> Array:
        """Return for each row and threshold 1 if above, 2 if below, 3 if on it, and 0 for NaN."""
        values = self._compared.at_rows(rows.reshape(-1, rows.shape[-1]))
        left = values[:, ::2]
        right = values[:, 1::2]
        sides = (left >= right) + np.int8(2) * (left <= right)
        return sides.reshape(*rows.shape[:-1], -1)

    def crossings(self, starts: Array) -> tuple[Array, int]:
        """Return rows at the `MARGINS` of each first crossing, and how many starts were used."""
        axes = np.eye(starts.shape[1])[self.inputs]
        moves = np.vstack([axes, -axes])[:, None] * DISTANCES[:, None]
        brackets = []
        for start in starts:
            rays = start + moves
            sides = self.sides(rays)
            has_crossed = sides != sides[:, :1]
            ray, threshold = np.nonzero(has_crossed.any(axis=1))
            step = has_crossed.argmax(axis=1)[ray, threshold]
            brackets.append((rays[ray, step - 1], rays[ray, step], threshold, step))
            if sum(len(each[-1]) for each in brackets) >= ENOUGH_CROSSINGS:
                break
        before, after, thresholds, steps = map(np.concatenate, zip(*brackets))
        if len(steps) == 0:
            return np.zeros((0, len(MARGINS), starts.shape[1])), len(brackets)
        # The nearest come first, since round-off spoils a comparison that is very far out.
        chosen = np.argsort(steps, kind="stable")
        exact = self._bisected(before[chosen], after[chosen], thresholds[chosen])
        return exact[:, None] + MARGINS[:, None] * (after - before)[chosen, None], len(brackets)

    def _bisected(self, before: Array, after: Array, thresholds: Array) -> Array:
        """Return the first point past each threshold, between a point before it and one after."""
        own = np.arange(len(thresholds)), thresholds
        side = self.sides(before)[own]
        for _ in range(HALVINGS):
            middle = (before + after) / 2
            is_before = (self.sides(middle)[own] == side)[:, None]
            before = np.where(is_before, middle, before)
            after = np.where(is_before, after, middle)
        return after

    def branches(self, rows: Array) -> Array:
        """Return a code for the way that each row goes, at each threshold and each choice.

        A choice counts only in the rows whose results it decides. The last choices come first,
        since those are the ones that wait on others.
        """
        graph = self._graph
        conditions = [node for node in graph.nodes if node.logical]
        histories = Graph(graph.inputs, conditions).at_columns(list(rows.T))
        holds = {node.name: history for node, history in zip(conditions, histories)}
        codes = []
        counts: dict[str, Any] = {a.name: True for a in graph.outputs if isinstance(a, Node)}
        for node in reversed(graph.nodes):
            here = counts[node.name]
            masks = [here] * len(node.operands)
            if node.op == "select":
                condition = holds[node.operands[0].name]
                masks = [here, here & condition, here & ~condition]
                codes.append(np.where(here, condition, -1))
            elif node.logical:
                codes.append(np.where(here, holds[node.name], -1))
            for operand, mask in zip(node.operands, masks):
                if isinstance(operand, Node):
                    counts[operand.name] = counts.get(operand.name, False) | mask
        return np.array([*codes, *self.sides(rows).T], np.int8).T


def _with_new_branches(
    codes: Array, branches: set[tuple[int, int]], combinations: set[bytes]
) -> Array:
    """Return the rows that add to the known branches, and then those that combine them anew."""
    firsts = []
    for code in np.unique(codes).tolist():
        has_code = codes == code
        for column in np.flatnonzero(has_code.any(axis=0)).tolist():
            if (column, code) not in branches:
                branches.add((column, code))
                firsts.append((column, int(has_code[:, column].argmax())))
    chosen = list(dict.fromkeys(row for _, row in sorted(firsts)))
    combinations.update(codes[k].tobytes() for k in chosen)
    for k, row in enumerate(codes):
        if len(combinations) < MOST_COMBINATIONS and row.tobytes() not in combinations:
            combinations.add(row.tobytes())
            chosen.append(k)
    return np.array(chosen, int)
