"""Tables as piecewise polynomials: a search for the piece, and then Horner's rule."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import interpolate as splines

from ..numerics.dense import Array
from .elementwise import where
from .operations import apply, look_up
from .symbols import each_entry, has_symbols, objects, traceable

#: A table whose own entries are symbols is a chain of choices, and may have this many points.
LONGEST_CHAIN = 2000

#: SciPy calls this one legacy, and may remove it.
_INTERP1D: Any = getattr(splines, "interp1d", type("Removed", (), {}))
_BUILDERS = (
    _INTERP1D,
    splines.CubicSpline,
    splines.PchipInterpolator,
    splines.make_interp_spline,
)


class Pieces(NamedTuple):
    """Polynomials in the distance from each one's knot. The first and last go on for ever."""

    knots: Array
    coefficients: Array  #: a row for each power, the highest first, and a column for each piece

    def __call__(self, x: Any) -> Any:
        """Return the value at one point."""
        piece = look_up("search", self.knots, x)
        distance = apply("subtract", x, look_up("entry", self.knots, piece))
        value = look_up("entry", self.coefficients[0], piece)
        for row in self.coefficients[1:]:
            value = apply("add", apply("multiply", value, distance), look_up("entry", row, piece))
        return value


def interpolate(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    """Do as `numpy.interp`."""
    if has_symbols((xp, fp)):
        knots = objects(xp)
        values = objects(fp)
        inside: Any = partial(_chain, knots, values)
        if period is not None or len(knots) > LONGEST_CHAIN:
            raise TypeError("a periodic or very long table of symbols cannot be traced")
    else:
        knots = np.asarray(xp, float)
        values = np.asarray(fp, float)
        if period is not None:
            x = traceable(objects(x)) % abs(period)
            left = None
            right = None
            knots, values = _one_period(knots, values, abs(period))
        if (np.diff(knots) < 0).any():
            raise ValueError("the points of the table do not increase")
        inside = _straight_lines(knots, values)
    below = values[0] if left is None else left
    above = values[-1] if right is None else right
    return each_entry(partial(_within, inside, knots[0], knots[-1], below, above), x)


def table_stand_in(table: Any, out_of_range: Callable[[Any], None]) -> Any:
    """Return one of SciPy's interpolators for symbols; None for any other object.

    ``out_of_range`` is given the condition under which the interpolator raises ValueError.
    """
    if isinstance(
        table, splines.PPoly | splines.BPoly | splines.BSpline | splines.UnivariateSpline
    ):
        return _Interpolator(table, _spline_at, out_of_range)
    if isinstance(table, _INTERP1D):
        return _Interpolator(table, _interp1d_at, out_of_range)
    if any(table is kind for kind in _BUILDERS):
        return partial(_built, table, out_of_range)
    if table is splines.splev:
        return partial(_splev, out_of_range)
    return None


def _built(builder: Any, out_of_range: Any, *arguments: Any, **options: Any) -> Any:
    """Build a table inside the user's function, where even its fixed points are `Symbols`."""
    numbers = [
        np.asarray(argument, float) if np.ndim(argument) else argument for argument in arguments[:2]
    ]
    return table_stand_in(builder(*numbers, *arguments[2:], **options), out_of_range)


def _splev(out_of_range: Any, x: Any, tck: Any, der: int = 0, ext: int = 0) -> Any:
    knots, coefficients, degree = tck
    tck = np.asarray(knots, float), np.asarray(coefficients, float), degree
    spline = splines.UnivariateSpline._from_tck(tck, ext)
    return _Interpolator(spline, _spline_at, out_of_range)(x, der)


class _Interpolator:
    def __init__(self, table: Any, at: Callable[..., Any], out_of_range: Any) -> None:
        self._table = table
        self._at = at
        self._out_of_range = out_of_range

    def __call__(self, x: Any, nu: int = 0) -> Any:
        table = self._table.derivative(nu) if nu else self._table
        if not has_symbols(x):
            return traceable(table(np.asarray(x, float)))
        points = objects(x)
        if points.ndim and getattr(table, "axis", 0) != 0 and np.ndim(table(_start(table))):
            raise TypeError("a table with several columns can be traced at one point only")
        values = [self._at(table, point, self._out_of_range) for point in points.flat]
        return traceable(objects(values).reshape(points.shape + np.shape(values[0])))

    def __getattr__(self, name: str) -> Any:
        if name in ("derivative", "antiderivative"):
            derived = getattr(self._table, name)
            return lambda *order: table_stand_in(derived(*order), self._out_of_range)
        return getattr(self._table, name)


def _start(table: Any) -> float:
    return table.x[0] if hasattr(table, "x") else table.t[table.k]


def _spline_at(table: Any, x: Any, out_of_range: Callable[[Any], None]) -> Any:
    polynomial = _as_polynomial(table)
    first = polynomial.x[0]
    last = polynomial.x[-1]
    if isinstance(table, splines.UnivariateSpline):
        rule = ["extrapolate", "zero", "raise", "constant"][table.ext]
    else:
        rule = {True: "extrapolate", False: "nan", "periodic": "periodic"}[table.extrapolate]
    if rule == "periodic":
        x = first + (x - first) % (last - first)
    elif rule == "constant":
        x = np.clip(x, first, last)
    elif rule == "raise":
        out_of_range((x < first) | (x > last))
    values = _polynomial_at(polynomial, x)
    if rule in ("extrapolate", "periodic", "constant"):
        return values
    return each_entry(where, (x < first) | (x > last), 0.0 if rule == "zero" else np.nan, values)


def _interp1d_at(table: Any, x: Any, out_of_range: Callable[[Any], None]) -> Any:
    knots = np.asarray(table.x, float)
    kind = table._kind
    rows = np.moveaxis(np.asarray(table.y, float), table.axis, 0)
    columns = rows.reshape(len(rows), -1).T
    if kind == "linear":
        values = [_straight_lines(knots, column, extend=True)(x) for column in columns]
    elif kind == "previous" or (kind == "spline" and table._spline.k == 0):
        values = [Pieces(knots, column[None])(x) for column in columns]
    elif kind == "next":
        values = [Pieces(-knots[::-1], column[None, ::-1])(-x) for column in columns]
    elif kind == "nearest-up":
        edges = np.append(knots[0], table.x_bds)
        values = [Pieces(edges, column[None])(x) for column in columns]
    elif kind == "nearest":
        edges = -np.append(table.x_bds, knots[-1])[::-1]
        values = [Pieces(edges, column[None, ::-1])(-x) for column in columns]
    else:
        values = _polynomial_at(_as_polynomial(table._spline), x)
    interpolated = objects(values).reshape(rows.shape[1:])
    if table.bounds_error:
        out_of_range((x < knots[0]) | (x > knots[-1]))
        below = above = np.nan
    elif not table._extrapolate:
        below = table(-np.inf).ravel()
        above = table(np.inf).ravel()
    else:
        # Steps have no value on the side that they do not reach.
        below = np.nan if kind == "previous" else interpolated.ravel()
        above = np.nan if kind == "next" else interpolated.ravel()
    inside = each_entry(where, x > knots[-1], above, interpolated.ravel())
    return traceable(
        objects(each_entry(where, x < knots[0], below, inside)).reshape(interpolated.shape)
    )


def _as_polynomial(table: Any) -> Any:
    """Return a spline of any kind as a `PPoly` with no empty pieces."""
    if isinstance(table, splines.BPoly):
        return splines.PPoly.from_bernstein_basis(table)
    if isinstance(table, splines.PPoly):
        if table.x[0] > table.x[-1]:
            raise ValueError("the points of the table do not increase")
        return table
    if isinstance(table, splines.UnivariateSpline):
        table = splines.BSpline(*table._eval_args)
    knots = np.unique(table.t[table.k : len(table.t) - table.k])
    spline = splines.BSpline(table.t, table.c, table.k)
    factorials = np.cumprod([1, *range(1, table.k + 1)])
    taylor = [spline(knots[:-1], order) / factorials[order] for order in range(table.k, -1, -1)]
    return splines.PPoly(np.array(taylor), knots)


def _polynomial_at(polynomial: Any, x: Any) -> Any:
    columns = polynomial.c.reshape(*polynomial.c.shape[:2], -1)
    values = [Pieces(polynomial.x[:-1], columns[..., k])(x) for k in range(columns.shape[2])]
    return traceable(objects(values).reshape(polynomial.c.shape[2:]))


def _straight_lines(knots: Array, values: Array, extend: bool = False) -> Pieces:
    """Join some points. Unless the last line is to extend, the last point is a piece too."""
    slopes = np.diff(values) / np.diff(knots)
    slopes[np.diff(knots) == 0] = 0.0
    if extend:
        return Pieces(knots[:-1], np.array([slopes, values[:-1]]))
    return Pieces(knots, np.array([np.append(slopes, 0.0), values]))


def _chain(knots: Any, values: Any, x: Any) -> Any:
    result = values[-1]
    for k in reversed(range(len(knots) - 1)):
        slope = apply("divide", values[k + 1] - values[k], knots[k + 1] - knots[k])
        result = where(x < knots[k + 1], slope * (x - knots[k]) + values[k], result)
    return where(x != x, x, result)


def _within(inside: Any, first: Any, last: Any, below: Any, above: Any, x: Any) -> Any:
    return where(x < first, below, where(x > last, above, inside(x)))


def _one_period(knots: Array, values: Array, period: float) -> tuple[Array, Array]:
    order = np.argsort(knots % period)
    knots = knots[order] % period
    values = values[order]
    knots = np.concatenate([knots[-1:] - period, knots, knots[:1] + period])
    return knots, np.concatenate([values[-1:], values, values[:1]])
