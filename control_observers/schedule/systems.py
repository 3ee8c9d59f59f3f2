"""`gain_schedule`, and the observers and controllers that it returns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from control import ControlPlot
from numpy.typing import ArrayLike

from ..arguments.values import as_array
from ..controller.build import observer_alone
from ..controller.servo import Servo
from ..controller.system import Controller, LinearController, NonlinearController, servo_of
from ..display.schedule_plot import schedule_plot
from ..display.text import Report, Table, listing, plural
from ..model.systems import require_name
from ..numerics.dense import Array
from ..observer.linear import Observer, require_discrete
from ..observer.nonlinear import NonlinearObserver
from ..observer.scheduled import INPUT, SENSOR, ScheduledDynamics
from .checks import MOST_POINTS, placed, warn_of_coupling
from .designs import Designs
from .interpolation import frozen_at, joined, locate
from .stepper import ScheduledStepper


def gain_schedule(
    design: Callable[[float], Observer | Controller] | Sequence[Observer | Controller],
    points: ArrayLike,
    *,
    gainsched_indices: str | Sequence[str],
    refine: bool = True,
    name: str | None = None,
) -> ScheduledObserver | ScheduledController:
    """Interpolate an observer or a controller along one variable, and check it between the points.

    A loop can be stable at every design point and unstable between them. So the interpolated design
    is tried on the exact plant of ``design(value)``, and points are added where it falls short.

    Where there are integrators, they take up what a move of the variable changes in the input. That
    is the velocity form: the input makes no jump, and near each equilibrium the loop has the poles
    of the design there.

    Parameters
    ----------
    design : callable or list
        A function from the variable's value to a linear full-order observer, or to a
        `servo_controller` of one, which may have its operating point. Or a list with one for each
        point; nothing can then be checked between them.
    points : array_like
        Two or more values of the variable. Outside them, the design at the nearer end holds.
    gainsched_indices : str
        The variable's label: that of a sensor, a known input or a state, whose estimate is then
        used. A new label becomes a last known input. A value that is NaN keeps the last one.
    refine : bool, optional
        Whether to add points, by bisection, until the schedule keeps 0.8 of the exact design's disk
        margin, or for an observer of its error's decay rate.
    name : str, optional
        The name of the system.

    Returns
    -------
    ScheduledObserver or ScheduledController
        A python-control system. Its references are absolute values.

    Raises
    ------
    ValueError
        If the designs differ in form, or if at some value no number of points will do.

    Warns
    -----
    ObserverWarning
        If without `refine` the schedule falls short, or if a variable that the loop itself moves
        changes the poles much.

    See Also
    --------
    servo_controller : The design at one value.
    loop_sweep : The margins of a schedule on other plants, with its variable as the parameter.

    References
    ----------
    I. Kaminer, A. M. Pascoal, P. P. Khargonekar and E. E. Coleman, "A velocity algorithm for the
    implementation of gain-scheduled controllers", Automatica 31(8), 1995, pp. 1185-1191.

    Examples
    --------
    >>> def design(speed):
    ...     return co.full_order_observer(ct.ss(-speed, 1, 1, 0), [-10])
    >>> schedule = co.gain_schedule(design, [1, 5], gainsched_indices="speed")
    >>> schedule.input_labels, schedule.at(2).gain.round(9)
    (['y[0]', 'u[0]', 'speed'], array([[8.]]))
    """
    require_name(name)
    if not isinstance(refine, bool | np.bool_):
        raise TypeError(f"refine must be True or False, not {refine!r}.")
    label = _as_label(gainsched_indices)
    given = _as_points(points, label)
    designs = Designs(design, given, label)
    locate(designs.at(given[0]), label)
    found, checks = placed(designs, np.sort(given), bool(refine))
    servo = joined(designs, found, checks, ScheduledObserver)
    _require_one_sign(servo, designs)
    if not servo.law.actuators:
        assert isinstance(servo.observer, ScheduledObserver)
        if name is not None:
            servo.observer.update_names(name=name)
        return servo.observer
    warn_of_coupling(servo, designs)
    return ScheduledController(servo, name)


class Schedule:
    """What a `ScheduledObserver` and a `ScheduledController` have in common.

    See Also
    --------
    gain_schedule : Make one.
    """

    def _as_servo(self) -> Servo:
        raise NotImplementedError

    @property
    def points(self) -> Array:
        """The values of the variable at which it is the exact design."""
        return self._scheduled.points.copy()

    def at(self, value: float) -> Observer | Controller:
        """Return the linear design that it has at one value.

        Parameters
        ----------
        value : float
            The variable.

        Returns
        -------
        Observer or Controller
            As `design` would give it. A controller's references are deviations from its operating
            point.
        """
        number = as_array(value, "value")
        if number.size != 1:
            raise ValueError(f"value must be one number, not an array of shape {number.shape}.")
        servo = frozen_at(self._as_servo(), number.item())
        if not servo.law.actuators:
            assert isinstance(servo.observer, Observer)
            return servo.observer
        return (LinearController if servo.is_linear else NonlinearController)(servo, None)

    def summary(self) -> Report:
        """Return the points and what was checked, as a table to print."""
        return _Summary(self)

    def plot(self, *, ax: Any = None, **options: Any) -> ControlPlot:
        """Draw the gains and the margins against the variable, with the points marked.

        Parameters
        ----------
        ax : Axes or array of Axes, optional
            One for each panel; a single one gets the first panel alone.
        options : optional
            ``title``, and keywords for the lines, as in python-control's plots.

        Returns
        -------
        control.ControlPlot
        """
        servo = self._as_servo()
        labels = servo.labels
        states = list(servo.model.states)
        tables = self._scheduled.tables
        gains = {}
        if servo.law.actuators:
            integrators = labels["xi"][: len(servo.law.integrated)]
            K = _curves(tables.stack("K"), labels["u"], states)
            K |= _curves(tables.stack("Ki"), labels["u"], integrators)
            if servo.law.compensator:
                errors = [f"error of {labels['y'][k]}" for k in servo.law.compared]
                K |= _curves(tables.stack("K_D"), labels["u"], errors)
            gains["Feedback gain"] = K
        L = tables.stack("Lf" if tables.stack("Lf").any() else "L")
        gains["Observer gain"] = _curves(L.swapaxes(1, 2), labels["y"], states)
        checks = self._scheduled.settings()
        margins = (checks["checked"], checks["exact"], checks["interpolated"])
        return schedule_plot(self.variable, self.points, gains, self._measure, margins, ax, options)

    def __str__(self) -> str:
        return f"{self!r}\n{self.summary()!r}"

    @property
    def _scheduled(self) -> ScheduledDynamics:
        dynamics = self._as_servo().step.observer
        assert isinstance(dynamics, ScheduledDynamics)
        return dynamics

    @property
    def variable(self) -> str:
        """The label of the scheduling variable."""
        model = self._as_servo().model
        labels = {SENSOR: model.sensors.labels, INPUT: model.inputs.labels}
        return labels.get(self._scheduled.source, model.states)[self._scheduled.index]

    @property
    def _measure(self) -> str:
        return "disk margin" if self._as_servo().law.actuators else "decay rate"


class ScheduledObserver(Schedule, NonlinearObserver):
    """A `NonlinearObserver` that interpolates linear ones, with the methods of a `Schedule`.

    See Also
    --------
    gain_schedule : Make one.
    """

    __module__ = "control_observers"

    def stepper(self, initial_estimate: ArrayLike = 0) -> ScheduledStepper:
        """Return an object with the ``correct``, ``predict`` and ``reset`` of a `Stepper`.

        Parameters
        ----------
        initial_estimate : array_like, optional
            The estimate of the state before the first measurement.
        """
        require_discrete(self, "A stepper")
        return ScheduledStepper(self._as_servo().private_copy().observer, initial_estimate)

    def _as_servo(self) -> Servo:
        return observer_alone(self)


class ScheduledController(Schedule, NonlinearController):
    """A `Controller` that interpolates linear ones, with the methods of a `Schedule`.

    Its references are absolute values. `K` and `feedfwd_gain` are those of the first point.

    See Also
    --------
    gain_schedule : Make one.
    """

    __module__ = "control_observers"

    def _as_servo(self) -> Servo:
        return servo_of(self)


class _Summary(Report):
    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule

    def _tables(self) -> list[Table]:
        schedule = self._schedule
        points = schedule.points
        checks = schedule._scheduled.settings()
        values, exact, found = (checks[key] for key in ("checked", "exact", "interpolated"))
        is_checked = len(values) > len(points)
        with np.errstate(all="ignore"):
            shares = np.where(found >= exact, 1.0, found / exact)
        rows = [[schedule.variable, schedule._measure, "least share kept, up to the next"]]
        for point, following in zip(points, [*points[1:], np.nan]):
            between = shares[(values > point) & (values < following)]
            share = f"{between.min():.2f}" if len(between) else "-"
            rows.append([f"{point:.6g}", f"{exact[values == point][0]:.4g}", share])
        notes = [
            "These margins are for a variable that moves slowly. They do not prove stability while "
            "it moves quickly, so simulate that."
        ]
        if not is_checked:
            notes.insert(0, "The designs were a list, so nothing is checked between the points.")
        elif (unstable := values[found <= 0]).size:
            notes.insert(0, f"It is UNSTABLE at {listing((f'{v:.4g}' for v in unstable), 6)}.")
        title = f"Gain schedule on {schedule.variable!r}, with {plural(len(points), 'point')}"
        return [Table(title, rows, notes)]


def _curves(stack: Array, rows: Sequence[str], columns: Sequence[str]) -> dict[str, Array]:
    """Return the entries of a stack of matrices that are not always zero, by name."""
    curves = {}
    for i, j in np.argwhere(stack.any(axis=0)).tolist():
        curves[f"{rows[i]}, {columns[j]}" if len(rows) > 1 else columns[j]] = stack[:, i, j]
    return curves


def _as_label(value: Any) -> str:
    """Check ``gainsched_indices=``."""
    labels = list(value) if isinstance(value, list | tuple) else [value]
    if len(labels) != 1:
        raise ValueError(
            f"gainsched_indices has {len(labels)} variables, and a schedule takes one. Combine "
            "them into one, such as a dynamic pressure, and give that as a new input."
        )
    if not isinstance(labels[0], str) or not labels[0]:
        raise TypeError(
            f"gainsched_indices must be the label of a sensor, a known input or a state, or a new "
            f"label; not {labels[0]!r}."
        )
    return labels[0]


def _as_points(value: Any, label: str) -> Array:
    points = np.array(as_array(value, "points"))
    if points.ndim == 2 and points.shape[1] == 1:  # as python-control has them
        points = points[:, 0]
    if points.ndim != 1 or not 2 <= len(points) <= MOST_POINTS:
        raise ValueError(
            f"points must be from 2 to {MOST_POINTS} values of the one variable, but has shape "
            f"{points.shape}."
        )
    values, counts = np.unique(points, return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"points has {label} = {values[counts.argmax()]:.6g} more than once.")
    return points


def _require_one_sign(servo: Servo, designs: Designs) -> None:
    """Refuse an integral gain that passes through zero, where integrators can take up nothing."""
    dynamics = servo.step.observer
    assert isinstance(dynamics, ScheduledDynamics)
    Ki = dynamics.tables.stack("Ki")
    if not servo.law.integrated:
        return
    for k in np.flatnonzero(np.linalg.det(Ki[:-1].swapaxes(1, 2) @ Ki[1:]) <= 0):
        raise ValueError(
            f"The integral gain changes sign after the point {designs.where(dynamics.points[k])}, "
            "so on the way the loop has no control. Make a schedule for each side."
        )
