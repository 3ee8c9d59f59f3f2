"""Build `control.StateSpace` objects whatever the user's defaults and however few the inputs."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import control as ct
import numpy as np

from ..numerics.dense import Array
from ..numerics.interconnection import Matrices as Matrices

#: 0 for continuous time; True or the period for discrete time.
Timebase: TypeAlias = float | bool

#: Two periods that differ by less than this fraction are the same period, computed in two ways.
PERIOD_TOLERANCE = 1e-9


class CopyableSystem(ct.StateSpace):
    """A `StateSpace` whose copies use their own matrices.

    The base class keeps closures over the original object; bound methods follow a copy.
    """

    def __init__(self, matrices: Matrices, dt: Timebase, **names: Any) -> None:
        _initialise(self, matrices, dt, **names)
        self.updfcn = self._update
        self.outfcn = self._output

    def __copy__(self) -> "CopyableSystem":
        return self.copy(name=self.name)

    def _update(self, t: float, x: Array, u: Array, params: Any) -> Array:
        return self.A @ np.atleast_1d(x) + self.B @ np.atleast_1d(u)

    def _output(self, t: float, x: Array, u: Array, params: Any) -> Array:
        return self.C @ np.atleast_1d(x) + self.D @ np.atleast_1d(u)


def state_space(matrices: Matrices, dt: Timebase, **names: Any) -> ct.StateSpace:
    """Return a plain `StateSpace`. ``names`` are ``name``, ``inputs``, ``outputs``, ``states``."""
    system = ct.StateSpace.__new__(ct.StateSpace)
    _initialise(system, matrices, dt, **names)
    return system


def timebase(sys: Any) -> Timebase:
    """Return a system's ``dt``, with None taken as continuous."""
    if sys.dt is True:
        return True
    return float(sys.dt) if sys.dt else 0


def describe_timebase(dt: Timebase) -> str:
    """Write a timebase in words."""
    if dt is True:
        return "discrete"
    return f"discrete with dt = {dt:g}" if dt else "continuous"


def seconds_per_step(dt: Timebase) -> float:
    """Return the factor from the numerics' unit of time, a sample if discrete, to the user's."""
    return float(dt) or 1.0


def time_unit(dt: Timebase) -> str:
    """Write the user's unit of time."""
    return "samples" if dt is True else "s"


def timebases_agree(first: Timebase, second: Timebase) -> bool:
    """Tell whether two timebases are equal to rounding; True agrees with any period."""
    if first is True or second is True:
        return bool(first and second)
    return bool(np.isclose(first, second, rtol=PERIOD_TOLERANCE, atol=0))


def common_timebase(plant: Timebase, observer: Timebase) -> Timebase:
    """Return the timebase that a plant and an observer share."""
    if timebases_agree(plant, observer):
        return observer if plant is True else plant
    advice = "Design the observer on a plant with that timebase."
    if observer is True and not plant:
        advice = "Design the observer with a period, dt=, in place of dt=True."
    raise ValueError(
        f"The timebases differ: sys is {describe_timebase(plant)} but the observer is "
        f"{describe_timebase(observer)}. {advice}"
    )


def require_name(name: Any) -> None:
    """Check ``name=``."""
    if name is not None and not isinstance(name, str):
        raise TypeError(f"name must be a string, not {type(name).__name__}.")


def _initialise(
    system: ct.StateSpace,
    matrices: Matrices,
    dt: Timebase,
    *,
    inputs: Sequence[str],
    outputs: Sequence[str],
    states: Sequence[str] | None = None,
    name: str | None = None,
) -> None:
    require_name(name)
    A, B, C, D = matrices
    # python-control cannot build every system without inputs, so lend it one.
    if not inputs:
        B = np.zeros((len(A), 1))
        D = np.zeros((len(C), 1))
    ct.StateSpace.__init__(
        system,
        *(A, B, C, D),
        dt=dt,
        name=name,
        inputs=list(inputs) or 1,
        outputs=list(outputs),
        states=len(A) if states is None else list(states),
        remove_useless_states=False,
    )
    if not inputs:
        system.B = B[:, :0]
        system.D = D[:, :0]
        system.set_inputs(0)
