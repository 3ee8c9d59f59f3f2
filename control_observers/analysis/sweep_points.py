"""The plants and the designs of a sweep, and the names of its points."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import control as ct
import numpy as np

from ..controller.system import Controller
from ..display.text import listing
from ..model.nonlinear_plant import is_nonlinear
from ..observer.linear import Observer
from .arguments import Design

#: A sweep may have this many plants.
MOST_PLANTS = 100_000


class Point(NamedTuple):
    """A design's name, and a plant's key or parameters. Either is None if there is only one."""

    design: Any
    plant: Any

    @property
    def columns(self) -> dict[str, Any]:
        """Its entries in a table."""
        columns = {} if self.design is None else {"design": self.design}
        if isinstance(self.plant, dict):
            return columns | self.plant
        return columns if self.plant is None and columns else columns | {"plant": self.plant}

    @property
    def shown(self) -> Any:
        """What users get for it: a lone name or key, or else a dict."""
        columns = self.columns
        is_lone = len(columns) == 1 and not isinstance(self.plant, dict)
        return next(iter(columns.values())) if is_lone else columns

    @property
    def text(self) -> str:
        """Its name in a message."""
        if self == (None, None):
            return "the one point"
        return ", ".join(f"{key} = {cell(value)}" for key, value in self.columns.items())


@dataclass(frozen=True)
class Family:
    """The plants of a sweep."""

    keys: list[Any]
    plant: Callable[[Any], Any]  #: from a key
    variable: str | None = None  #: the parameter that changes, if one number alone does
    nominal: Any = None  #: an ``nlsys`` with its own parameters


def cell(value: Any) -> str:
    """Write a key, or a parameter's value."""
    return f"{value:.6g}" if isinstance(value, Real) and not isinstance(value, bool) else str(value)


def as_family(sys: Any, parameters: Any, variables: list[str | None]) -> Family:
    """Check ``sys`` and ``parameters=``. The plant need not have the schedules' ``variables``."""
    is_system = isinstance(sys, ct.InputOutputSystem)
    if parameters is None:
        if is_system:
            return Family([None], lambda _: sys)
        if callable(sys) or not np.iterable(sys) or isinstance(sys, str):
            raise TypeError(
                "sys must be a plant, or a list or a dict of them. A function that builds the "
                "plant needs parameters=."
            )
        plants = dict(sys) if isinstance(sys, Mapping) else dict(enumerate(sys))
        if not plants:
            raise ValueError("sys is empty: there is no plant to analyse.")
        return Family(list(plants), plants.__getitem__)

    values = _as_values(parameters)
    keys = [dict(zip(values, row)) for row in itertools.product(*values.values())]
    changing = [name for name, each in values.items() if len(each) > 1] or list(values)
    is_one_number = len(changing) == 1 and all(isinstance(v, Real) for v in values[changing[0]])
    variable = changing[0] if is_one_number else None
    if is_nonlinear(sys):
        if unknown := [name for name in values if name not in [*sys.params, *variables]]:
            raise ValueError(
                f"parameters has {listing(map(repr, unknown))}, but the params of sys are "
                f"{listing(map(repr, sys.params))}."
            )
        return Family(keys, lambda params: _with_params(sys, params), variable, sys)
    if is_system and set(values) <= set(variables):
        return Family(keys, lambda _: sys, variable)
    if is_system or not callable(sys):
        raise TypeError(
            "With parameters, sys must be an nlsys that has them, or a function from a dict of "
            f"them to a plant, not a {type(sys).__name__}."
        )
    return Family(keys, lambda params: sys(dict(params)), variable)


def as_designs(observer: Any, options: Design) -> dict[Any, Design]:
    """Check ``observer``, and return each design under its name; a lone one's is None."""
    if not isinstance(observer, Mapping):
        if isinstance(observer, list | tuple):
            raise TypeError("Give several designs as a dict, from a name to each.")
        return {None: replace(options, observer=observer)}
    if not observer:
        raise ValueError("observer is an empty dict: there is no design to analyse.")
    designs = {}
    for name, value in observer.items():
        design = replace(options, observer=value, servos={})
        if isinstance(value, tuple | list):
            if len(value) != 2:
                raise ValueError(f"The design {name!r} must be a pair (observer, K).")
            design = replace(design, observer=value[0], K=value[1])
        elif not isinstance(value, Observer):
            design = replace(design, K=None, integral_action=None)
        if isinstance(value, Controller):
            design = replace(design, operating_point=None)
        designs["None" if name is None else name] = design
    return designs


def _as_values(parameters: Any) -> dict[str, list[Any]]:
    if not isinstance(parameters, Mapping) or not parameters:
        raise TypeError('parameters must be a dict of values, such as {"k": [0.5, 1, 2]}.')
    values = {}
    for name, each in parameters.items():
        if isinstance(each, np.ndarray) and each.ndim <= 1:
            each = each.tolist()
        values[name] = list(each) if np.iterable(each) and not isinstance(each, str) else [each]
        if not values[name]:
            raise ValueError(f"parameters has no values for {name!r}.")
        if any(isinstance(value, Real) and not math.isfinite(value) for value in values[name]):
            raise ValueError(f"parameters has a value for {name!r} that is NaN or infinite.")
    count = math.prod(map(len, values.values()))
    if count > MOST_PLANTS:
        raise ValueError(
            f"parameters make a grid of {count} plants, and the limit is {MOST_PLANTS}."
        )
    return values


def _with_params(sys: ct.NonlinearIOSystem, params: dict[str, Any]) -> ct.NonlinearIOSystem:
    other = sys.copy(name=sys.name)
    other.params = other.params | params
    return other
