"""The margins of a loop over a range of plants, or of several designs side by side."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import pairwise
from numbers import Integral
from typing import Any

from numpy.typing import ArrayLike

from ..display.progress import as_progress
from ..display.text import listing
from ..errors import ObserverWarning, warn, without_warnings
from .arguments import Design
from .linear_loop import LinearLoop
from .loop_analysis import LoopAnalysis, analyse
from .sweep_points import Family, Point, as_designs, as_family
from .sweep_results import LoopSweep, Ranges

#: An edge of stability is found to this fraction of the values beside it.
EDGE_TOLERANCE = 1e-6
#: A sweep gives at most this many different warnings, and each names at most so many points.
MOST_WARNINGS = 5
MOST_NAMED = 3


def loop_sweep(
    sys: Any,
    observer: Any,
    K: ArrayLike | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    workers: int | Callable[..., Any] | None = None,
    progress: bool | Callable[[float], None] = False,
    at: str = "input",
    integral_action: Any = None,
    delay: float | None = None,
    operating_point: Any = None,
) -> LoopSweep:
    """Measure the margins over a range of plants, or of several designs side by side.

    Good margins on the model do not show that a loop is stable on every plant that it will meet.
    This runs `loop_analysis` on each.

    Parameters
    ----------
    sys : list, dict, system or callable
        A list or a dict of plants, or one plant, in any form that `loop_analysis` takes. With
        `parameters`, an `nlsys` that has them, or a function from a dict of them to a plant.
    observer : Observer, Controller, system or dict
        One design, as in `loop_analysis`; or a dict of designs by name. Each of those is a
        controller, a compensator, a pair ``(observer, K)``, or an observer that takes `K`. A
        `gain_schedule` is frozen at each value of the parameter that has its variable's label.
    K : array_like, optional
        The state feedback gain.
    parameters : dict, optional
        The values of each parameter, such as ``{"k": np.linspace(0.5, 2, 31)}``. Several make a
        grid, in which the last changes fastest.
    workers : int or callable, optional
        A number of processes, -1 for every core, or a function like `map`, such as an executor's.
        The plants are built and linearised here, so they need not be picklable.
    progress : bool or callable, optional
        Whether to show how far a long sweep has come, or a function to call with that fraction.
    at, integral_action, delay, operating_point : optional
        As in `loop_analysis`, for every point. Among several designs, `integral_action` is for
        the observers, and `operating_point` for all that have none of their own.

    Returns
    -------
    LoopSweep
        It prints as a table, and has ``plot``.

    See Also
    --------
    loop_analysis : The margins of one loop.
    loop_recovery : A sweep of the observer's design, for loop transfer recovery.

    Examples
    --------
    >>> plant = lambda params: ct.tf(params["gain"], [1, 3, 3, 1])
    >>> sweep = co.loop_sweep(plant, ct.tf(1, 1), parameters={"gain": [1, 4, 16]})
    >>> sweep.stable, np.round(sweep.stable_ranges, 3)
    (array([ True,  True, False]), array([[1., 8.]]))
    """
    report = as_progress(progress, "Analysing")
    run = _as_map(workers)
    designs = as_designs(observer, Design(None, K, integral_action, delay, operating_point))
    family = as_family(sys, parameters, [design.variable for design in designs.values()])

    said: dict[str, list[str]] = {}
    points = [Point(name, key) for name in designs for key in family.keys]
    plants = [_built(family, key) for key in family.keys] * len(designs)
    loops = []
    doubts: dict[Any, list[str]] = {name: [] for name in designs}
    for point, plant in zip(points, plants):
        with _naming(point.text, said):
            loop, doubt = designs[point.design].frozen(point.plant, plant).round(plant)
            loop.broken_at(at)
        loops.append(loop)
        doubts[point.design].append(doubt)
    for name, found in doubts.items():
        # The plants are meant to differ from the model. It is the point that is in doubt if all do.
        if all(found) and _doubts_the_nominal_plant(family, designs[name]):
            warn(found[0])

    analyses = []
    for point, analysis in zip(points, run(partial(_analysed, at), zip(points, loops))):
        analyses.append(replace(analysis, point=point.shown))
        for message in analysis._warnings:
            said.setdefault(message, []).append(point.text)
        report(len(analyses) / len(points))
    if len(analyses) != len(points):
        raise ValueError(f"workers gave {len(analyses)} results for {len(points)} points.")
    _warn_once_of_each(said)

    ranges = None
    if family.variable is not None:
        ranges = {}
        for name, design in designs.items():
            verdicts = [
                each.stable for point, each in zip(points, analyses) if point.design == name
            ]
            ranges[name] = _stable_ranges(family, design, verdicts)
    return LoopSweep(points, analyses, family.variable, ranges)


def _analysed(at: str, item: tuple[Point, LinearLoop]) -> LoopAnalysis:
    point, loop = item
    try:
        return analyse(loop, at)
    except ValueError as error:
        raise ValueError(f"At {point.text}: {error}") from error


def _built(family: Family, key: Any) -> Any:
    try:
        return family.plant(key)
    except Exception as error:
        raise ValueError(
            f"The plant could not be built at {Point(None, key).text}: {error!r}"
        ) from error


@contextmanager
def _naming(point: str, said: dict[str, list[str]]) -> Iterator[None]:
    """Name a point in any error, and note it beside each of our warnings, which are held back."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ObserverWarning)
            yield
    except (ValueError, TypeError) as error:
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(f"At {point}: {error}") from error
    for each in caught:
        if issubclass(each.category, ObserverWarning):
            said.setdefault(str(each.message), []).append(point)
        else:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)


def _warn_once_of_each(said: dict[str, list[str]]) -> None:
    for count, (message, points) in enumerate(said.items()):
        if count == MOST_WARNINGS:
            warn(f"There are {len(said) - count} more such warnings, at other points.")
            break
        warn(f"At {listing(dict.fromkeys(points), MOST_NAMED)}: {message}")


def _doubts_the_nominal_plant(family: Family, design: Design) -> bool:
    if family.nominal is None or design.variable is not None:
        return True
    with without_warnings():
        return bool(design.round(family.nominal)[1])


def _stable_ranges(family: Family, design: Design, verdicts: list[bool]) -> Ranges:
    """Return the intervals of the one parameter in which the loop is stable."""
    name = family.variable
    values = sorted(zip((float(key[name]) for key in family.keys), verdicts))

    def is_stable(value: float) -> bool:
        key = family.keys[0] | {name: value}
        plant = family.plant(key)
        loop = design.frozen(key, plant).round(plant)[0]
        return loop.complementary(loop.inputs).stable

    def edge(stable: float, unstable: float) -> float:
        shortest = EDGE_TOLERANCE * max(abs(stable), abs(unstable))
        while abs(stable - unstable) > shortest:
            middle = (stable + unstable) / 2
            try:
                with without_warnings():
                    verdict = is_stable(middle)
            except Exception:  # there is no plant between the values, as between whole numbers
                break
            if verdict:
                stable = middle
            else:
                unstable = middle
        return stable

    edges = [values[0][0]] if values[0][1] else []
    for (low, was_stable), (high, is_now_stable) in pairwise(values):
        if was_stable != is_now_stable:
            edges.append(edge(low, high) if was_stable else edge(high, low))
    edges += [values[-1][0]] if values[-1][1] else []
    return list(zip(edges[::2], edges[1::2]))


def _as_map(workers: Any) -> Callable[[Any, Iterable[Any]], Iterable[LoopAnalysis]]:
    """Check ``workers=``."""
    if callable(workers):
        return lambda function, items: workers(function, list(items))
    if workers is not None and (not isinstance(workers, Integral) or isinstance(workers, bool)):
        raise TypeError(
            f"workers must be a number of processes, or a function like map, not {workers!r:.60}."
        )
    if workers is None or workers == 1:
        return map
    if workers < 1 and workers != -1:
        raise ValueError(f"workers must be positive, or -1 for every core, not {workers}.")
    count = (os.cpu_count() or 1) if workers == -1 else int(workers)

    def in_processes(function: Any, items: Iterable[Any]) -> Iterator[LoopAnalysis]:
        items = list(items)
        with ProcessPoolExecutor(min(count, len(items))) as pool:
            yield from pool.map(function, items, chunksize=math.ceil(len(items) / (4 * count)))

    return in_processes
