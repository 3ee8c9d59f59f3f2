"""``tunable=``: the values that firmware may change while it runs, as fields of a C struct."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..display.text import listing
from ..numerics.dense import Array
from ..symbolic.program import Program
from .c_text import Constants, c_names

#: A parameter may be an array of this many numbers.
LARGEST_PARAMETER = 2000


class Setting(NamedTuple):
    """One field. A parameter's ``key`` is ("params", its name)."""

    key: Any
    field: str
    value: Array
    meaning: str
    #: The macro that stands for the field, if a chip's own headers may take the field's name.
    alias: str = ""

    @property
    def parameter(self) -> Any:
        """Its key in the plant's ``params``; None for a value of the design."""
        return self.key[1] if isinstance(self.key, tuple) else None

    @property
    def place(self) -> str:
        """The C expression of the field."""
        return f"s->settings.{self.alias or self.field}"

    def read(self, program: Program) -> Any:
        """Return the field as symbols. A value that it must not have makes the program return 1."""
        if self.value.ndim == 0:
            value = program.leaf("named", self.place)
        else:
            value = program.argument(self.place, self.value.shape).unrolled()
        if self.key == "gate":
            is_allowed = np.all(value > 0)
        elif self.key in ("QN", "RN"):
            is_allowed = np.isfinite(value).all() & _is_semidefinite(value)
        else:
            is_allowed = np.all(value == value)
        program.exit_if(np.logical_not(is_allowed), 1)
        return value


def as_settings(
    tunable: Any, design: dict[str, Any], params: Mapping[Any, Any], prefix: str
) -> list[Setting]:
    """Check ``tunable=``. ``design`` has a filter's values, or a controller's lists of settings."""
    names = [] if tunable is None else [tunable] if isinstance(tunable, str) else tunable
    if not np.iterable(names) or not all(isinstance(name, str) for name in names):
        raise TypeError(f"tunable must be a name or a list of names, not {tunable!r:.60}.")
    names = list(dict.fromkeys(names))
    for name in names:
        if name in design and name in params:
            raise ValueError(f"tunable: {name!r} is also a key of params. Rename that parameter.")
        if name not in design and name not in params:
            known = [*design, *(key for key in params if isinstance(key, str))]
            choice = f"Name any of {listing(map(repr, known))}." if known else "Leave it out."
            raise ValueError(f"tunable: {name!r} cannot be tuned here. {choice}")
    settings: list[Setting] = []
    for name in filter(design.__contains__, names):
        value = design[name]
        settings += value if isinstance(value, list) else [_of_design(name, value)]
    # The header's own macros start with the prefix.
    keys = [name for name in names if name not in design]
    stems = [f"p_{key}" if key.startswith(f"{prefix.upper()}_") else key for key in keys]
    fields = c_names([*(setting.field for setting in settings), *stems], "p")[len(settings) :]
    for key, field in zip(keys, fields):
        alias = f"{prefix.upper()}_FIELD_{field}" if field.isupper() else ""
        settings.append(_of_params(key, field, params[key])._replace(alias=alias))
    return settings


def params_of(values: dict[Any, Any]) -> dict[str, Any]:
    """Return those of the settings' values that are the plant's parameters."""
    return {key[1]: value for key, value in values.items() if isinstance(key, tuple)}


def declared(settings: list[Setting], name: str, real: str) -> tuple[str, str]:
    """Return the type of the settings, and the line that makes them a field of the state."""
    if not settings:
        return "", ""
    lines = []
    for setting in settings:
        if setting.alias:
            lines.append(f"#ifdef {setting.field} /* a chip's headers may have taken this name */")
            lines.append(f"#define {setting.alias} {setting.field}_")
            lines += ["#else", f"#define {setting.alias} {setting.field}", "#endif\n"]
    lines.append(f"/* What may be changed between calls. {name}_init sets the design's values. */")
    lines.append("typedef struct {")
    for setting in settings:
        size = f"[{setting.value.size}]" if setting.value.ndim else ""
        lines.append(f"    {real} {setting.alias or setting.field}{size}; /* {setting.meaning} */")
    lines.append(f"}} {name}_settings;\n\n")
    return "\n".join(lines), f"    {name}_settings settings;\n"


def initialised(settings: list[Setting], constants: Constants) -> str:
    """Return the statements that give the settings the design's values, with the counter ``i``."""
    text = ""
    for setting in settings:
        if setting.value.ndim:
            meaning = f"what settings.{setting.field} starts as"
            table = constants.array(f"design_{setting.field}", setting.value.ravel(), meaning)
            text += (
                f"    for (i = 0; i < {setting.value.size}; i++) {setting.place}[i] = {table}[i];\n"
            )
        else:
            text += f"    {setting.place} = {constants.any_number(float(setting.value))};\n"
    return text


def _of_design(name: str, value: Any) -> Setting:
    if name == "gate":
        meaning = "in standard deviations; INFINITY for no gate"
        return Setting(name, name, np.array(np.inf if value is None else value), meaning)
    if value.size == 0:
        raise ValueError(f"tunable: this filter has no {name}. Give it G and QN.")
    if np.count_nonzero(value) == np.count_nonzero(value.diagonal()):
        return Setting(name, name, value.diagonal(), "the diagonal, which is all that it has")
    return Setting(name, name, value, "row by row, and symmetric")


def _of_params(name: str, field: str, value: Any) -> Setting:
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.array(None)
    is_numbers = isinstance(value, Real | np.ndarray | list | tuple) and array.dtype.kind in "iuf"
    if not is_numbers or not 0 < array.size <= LARGEST_PARAMETER:
        raise ValueError(
            f"tunable: the parameter {name!r} must be a number, or an array of up to "
            f"{LARGEST_PARAMETER}, but is {value!r:.60}."
        )
    meaning = "a parameter of the plant" + (", row by row" if array.ndim > 1 else "")
    return Setting(("params", name), field, array.astype(float), meaning)


def _is_semidefinite(P: Array) -> Any:
    """Test the variances, and that no two variables are more than fully correlated."""
    if P.ndim == 1:
        return (P >= 0).all()
    variances = P.diagonal()
    return (variances >= 0).all() & (1.001 * variances * variances[:, None] >= P * P.T).all()
