"""The one way for the rest of the package to get at what an observer is made of."""

from typing import Any, NamedTuple

from ..model.nonlinear_plant import NonlinearModel
from ..model.operating_point import OperatingPoint
from ..model.plant import LinearModel
from ..model.signals import Angles, estimate_labels
from .dynamics import ObserverDynamics
from .equations import Design, Equations
from .linear import as_observer
from .linear_dynamics import LinearDynamics
from .nonlinear import NonlinearObserver
from .scheduled import INPUT, ScheduledDynamics


class Parts(NamedTuple):
    """A linear observer."""

    model: LinearModel
    equations: Equations
    design: Design
    title: str


def parts_of(observer: Any) -> Parts:
    """Return the parts of a linear observer, and refuse anything else."""
    checked = as_observer(observer)
    return Parts(checked._model, checked._equations, checked._design, checked._title())


def dynamics_of(
    observer: Any, point: OperatingPoint, angles: Angles, live: bool
) -> ObserverDynamics:
    """Return the step of an observer of either kind, at an operating point and with more angles.

    A ``live`` one takes missing readings, and learns of its first readings only when they come.
    """
    if not isinstance(observer, NonlinearObserver):
        plant, equations, *_ = parts_of(observer)
        return LinearDynamics(plant, equations, point, angles, live)
    dynamics = observer._dynamics
    if (
        point.given
        and isinstance(dynamics, ScheduledDynamics)
        and not dynamics.tables.rows["K"].size
    ):
        raise ValueError(
            "operating_point does not apply to a scheduled observer. Give it deviations, or "
            "schedule controllers, each of which may have its operating point."
        )
    model = point.applied_to(observer._model)
    if model is dynamics.model and not any(indices.size for indices in angles):
        return dynamics
    return dynamics.changed(model, angles)


def model_of(observer: Any) -> LinearModel | NonlinearModel:
    """Return the model inside an observer of either kind."""
    return (observer if isinstance(observer, NonlinearObserver) else as_observer(observer))._model


def state_names(observer: Any) -> list[str]:
    """Name the states that an observer estimates, after its outputs if those were renamed."""
    states = model_of(observer).states
    return [
        state if label == usual else label.removesuffix("_hat")
        for state, usual, label in zip(states, estimate_labels(states), observer.output_labels)
    ]


def schedule_of(observer: Any) -> ScheduledDynamics | None:
    """Return the equations of a scheduled observer; None for any other."""
    dynamics = getattr(observer, "_dynamics", None)
    return dynamics if isinstance(dynamics, ScheduledDynamics) else None


def variable_input(observer: Any, only_new: bool = False) -> str | None:
    """Return the label of the known input on which an observer is scheduled, if it is."""
    schedule = schedule_of(observer)
    if schedule is None or schedule.source != INPUT or (only_new and not schedule.is_new):
        return None
    return model_of(observer).inputs.labels[schedule.index]
