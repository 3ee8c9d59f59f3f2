"""Estimates over time, as python-control's own kind of response."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from control import ControlPlot, TimeResponseData

from ..arguments.logs import as_signals
from ..arguments.values import as_indices
from ..display.canvas import has_axes_for
from ..display.selection import MAX_PANELS, Group, omission_note, select
from ..display.text import Report, Table, history_table
from ..display.time_plots import SensorSeries, StateSeries, estimates_plot
from ..model.plant import LinearModel
from ..model.recording import Recording
from ..model.signals import Labelled, distinct, estimate_labels, observer_state_labels
from ..model.systems import time_unit
from ..numerics.angles import NO_ANGLES, wrapped
from ..numerics.dense import Array
from ..observer.parts import state_names
from .diagnostics import Diagnostics, diagnose

#: A plot on the user's own axes has panels for up to this many states and this many sensors.
MAX_SIGNALS_ON_GIVEN_AXES = 12
#: A history of covariances may take this many bytes. More is refused, lest memory run out.
MAX_HISTORY_BYTES = 2_000_000_000


class Estimates(NamedTuple):
    """What a run over a log computes. Each history has time as its first axis."""

    values: Array  #: the estimates xhat
    residuals: Array  #: the innovations y - yhat
    states: Array | None = None  #: the observer's state z, if it is not xhat
    covariance: Array | None = None  #: the error covariance P
    log_likelihood: float | None = None
    deviations: Array | None = None  #: the predicted standard deviations of the innovations
    residual_covariance: Any = None  #: their covariance S, or a function that computes it
    rejected: Array | None = None  #: the readings that the gate rejected
    variances: Array | None = None  #: the typical noise variance of each sensor
    path: str = "exact: matrices"
    gates: Array | None = None  #: each sensor's gate, in standard deviations


class EstimateResponse(Report, TimeResponseData):
    """State estimates over time, as `observer_response` and `kalman_response` return them.

    It is a `control.TimeResponseData` whose ``outputs`` are the estimates and whose ``inputs``
    are ``[y, u]``.

    Attributes
    ----------
    residuals : ndarray
        Shape ``(p, ntimes)``: the innovations, each measurement minus its prediction, and NaN where
        it is missing. They are zero for a reduced-order observer, whose estimate agrees with its
        sensors.
    covariance : ndarray or None
        Shape ``(n, n, ntimes)``: the error covariance ``P``, from `kalman_response`.
    log_likelihood : float or None
        The log of the Gaussian density of all the measurements, from `kalman_response`. A reading
        that the gate rejected counts as an outlier from beyond the gate.
    rejected : ndarray
        Shape ``(p, ntimes)``: True for each reading that the gate rejected.
    path : str
        Which code ran (compiled, traced or plain NumPy), and why.

    See Also
    --------
    kalman_response : Filter or smooth a log with a Kalman filter.
    observer_response : Run any observer over a log.
    Diagnostics : Tests of the innovations.
    """

    def __init__(
        self,
        model: Labelled,
        record: Recording,
        estimates: Estimates,
        name: str,
        observer: Any = None,
        angles: Array = NO_ANGLES,
        offset: Array | None = None,
    ) -> None:
        if observer is None:
            labels = estimate_labels(model.states)
            state_labels = labels
            self._state_names = list(model.states)
        else:
            labels = observer.output_labels
            state_labels = observer.state_labels
            if estimates.states is not None:
                state_labels = observer_state_labels(state_labels, labels, angles, offset)
            self._state_names = state_names(observer)
        states = estimates.values if estimates.states is None else estimates.states

        # The base class copies its arrays, so it is built on one sample and then given the rest.
        super().__init__(
            record.times[:1],
            estimates.values[:1].T,
            states[:1].T,
            record.signals[:, :1],
            issiso=False,
            output_labels=labels,
            state_labels=state_labels or None,
            input_labels=record.labels,
            sysname=name,
            title=f"Estimates of {name}",
            plot_inputs=False,
            squeeze=False,
        )
        self.t = record.times
        self.y = estimates.values.T
        self.x = states.T
        self.u = record.signals

        self.residuals = estimates.residuals.T
        self.covariance = _time_last(estimates.covariance)
        self.log_likelihood = estimates.log_likelihood
        self.path = estimates.path
        if estimates.rejected is None:
            self.rejected = np.zeros(estimates.residuals.shape, bool).T
        else:
            self.rejected = estimates.rejected.T

        self._residual_covariance = estimates.residual_covariance
        self._residual_sigma = None if estimates.deviations is None else estimates.deviations.T
        self._sensor_variances = estimates.variances
        self._gates = estimates.gates
        self._angles = angles
        self._unit = time_unit(model.dt)
        self._dates = record.dates
        self._sensor_of_state = _direct_sensors(model) if isinstance(model, LinearModel) else {}

    @cached_property
    def residual_covariance(self) -> Array | None:
        """Shape ``(p, p, ntimes)``: the innovation covariance ``S``, as the filter predicts it.

        It is stored whenever `covariance` is.
        """
        history = self._residual_covariance
        return _time_last(history() if callable(history) else history)

    def diagnostics(self) -> Diagnostics:
        """Test each sensor's innovations for bias, size and whiteness, and say what they suggest.

        Returns
        -------
        Diagnostics
            It prints as a table with a verdict for each sensor, and has ``plot``.
        """
        return diagnose(
            self.t,
            self._unit,
            self._sensor_names(),
            self.residuals,
            self._residual_sigma,
            self.rejected,
            self._sensor_variances,
            self._gates,
        )

    def to_pandas(self) -> Any:
        """Return python-control's table of the response; with a ``date``, if the log had dates.

        Returns
        -------
        pandas.DataFrame
        """
        table = super().to_pandas()
        if self._dates is not None:
            table.insert(1, distinct([*table.columns, "date"])[-1], self._dates)
        return table

    def plot(
        self,
        true_states: Any = None,
        *,
        states: Any = None,
        sensors: Any = None,
        ax: Any = None,
        **options: Any,
    ) -> ControlPlot:
        """Draw the estimates with their two-sigma bands, the measurements and the residuals.

        By default there are at most twelve panels. If more are needed, the measurements' own panels
        are left out, and then the last states and sensors; a note below the panels says so. The
        states and sensors that you name are always drawn.

        Parameters
        ----------
        true_states : array_like or DataFrame, optional
            The true values, shape ``(n, ntimes)``, from a simulation for example.
        states, sensors : str, int, slice or list, optional
            The labels or indices of the states and of the sensors to draw.
        ax : Axes or array of Axes, optional
            One for each panel; a single one gets the first state alone. There may instead be one
            for every panel of the first twelve states and the first twelve sensors.
        options : optional
            ``title``, ``legend_loc``, ``show_legend`` and keywords for the lines, as in
            python-control's plots.

        Returns
        -------
        control.ControlPlot
            A panel for each state, for each sensor that is not simply one of those states,
            for each residual and, given the truth, for each error.
        """
        state_labels = self._state_names
        sensor_labels = self._sensor_names()
        if states is not None:
            states = as_indices(states, "states", state_labels, "state")
        if sensors is not None:
            sensors = as_indices(sensors, "sensors", sensor_labels, "sensor")
        truth = None
        if true_states is not None:
            truth = as_signals(true_states, "true_states", state_labels, len(self.t), gaps=True)

        state_group = Group("states", len(state_labels), states, 1 if truth is None else 2)
        sensor_group = Group("sensors", len(sensor_labels), sensors)
        shown_states, shown_sensors, measurements, note = self._select(
            state_group, sensor_group, ax
        )
        return estimates_plot(
            self.t,
            self._unit,
            [self._state_series(index, truth) for index in shown_states],
            [self._sensor_series(index) for index in measurements],
            [self._sensor_series(index) for index in shown_sensors],
            note,
            ax,
            options,
        )

    def _select(
        self, states: Group, sensors: Group, ax: Any
    ) -> tuple[list[int], list[int], list[int], str]:
        """Return the states, residuals and measurements to draw, and a note on the rest."""
        groups = [states, sensors]
        shown_states = states.first(MAX_SIGNALS_ON_GIVEN_AXES)
        shown_sensors = sensors.first(MAX_SIGNALS_ON_GIVEN_AXES)
        measurements = self._not_overlaid(shown_sensors, shown_states)
        npanels = (
            states.panels_per_signal * len(shown_states) + len(shown_sensors) + len(measurements)
        )
        if npanels <= MAX_PANELS or has_axes_for(ax, npanels):
            note = omission_note(groups, [shown_states, shown_sensors])
            return shown_states, shown_sensors, measurements, note

        if sensors.chosen is not None:
            groups = [states, sensors._replace(panels_per_signal=2)]
        shown_states, shown_sensors = select(groups)
        note = omission_note(groups, [shown_states, shown_sensors])
        measurements = self._not_overlaid(shown_sensors, shown_states)
        if measurements and sensors.chosen is None:
            measurements = []
            note += " To see a sensor's measurements too, name it in plot(sensors=[...])."
        return shown_states, shown_sensors, measurements, note.strip()

    def _not_overlaid(self, sensors: list[int], states: list[int]) -> list[int]:
        """Return those of the sensors whose readings are in none of these states' panels."""
        overlaid = {self._sensor_of_state.get(index) for index in states}
        return [index for index in sensors if index not in overlaid]

    def _sensor_names(self) -> list[str]:
        return self.input_labels[: len(self.residuals)]

    def _tables(self) -> list[Table]:
        facts = [["", ""], ["path", self.path]]
        if self.log_likelihood is not None:
            facts.append(["log likelihood", f"{self.log_likelihood:.8g}"])
        if self.rejected.any():
            facts.append(["readings left out", str(self.rejected.sum())])
        return [history_table(self.title, self.t, self.output_labels, self.y), Table("Run", facts)]

    def _state_series(self, index: int, truth: Array | None) -> StateSeries:
        estimate = self.y[index]
        sigma = None if self.covariance is None else np.sqrt(self.covariance[index, index])
        sensor = self._sensor_of_state.get(index)
        measured = None if sensor is None else self.u[sensor]
        if truth is None:
            return StateSeries(self._state_names[index], estimate, sigma, None, measured, None)
        error = truth[:, index] - estimate
        if index in self._angles:
            error = wrapped(error)
        # A true angle is drawn on the same turn as its estimate.
        true = estimate + error
        return StateSeries(self._state_names[index], estimate, sigma, true, measured, error)

    def _sensor_series(self, index: int) -> SensorSeries:
        sigma = None if self._residual_sigma is None else self._residual_sigma[index]
        return SensorSeries(
            self.input_labels[index],
            self.u[index],
            self.residuals[index],
            sigma,
            self.rejected[index],
        )


def require_room(nstates: int, count: int, way_out: str) -> None:
    """Refuse a history of covariances that is too large, before any work is done."""
    size = 8 * nstates**2 * count
    if size > MAX_HISTORY_BYTES:
        raise ValueError(
            f"The covariances of {nstates} states at {count} times would take {size / 1e9:.3g} GB, "
            f"and the limit is {MAX_HISTORY_BYTES / 1e9:g} GB. {way_out}"
        )


def require_finite(values: Array, times: Array, cause: str) -> None:
    """Stop a run that has diverged, with the time. ``values`` has a row for each time."""
    if not np.isfinite(values).all():
        first = np.argwhere(~np.isfinite(values))[0, 0]
        raise ValueError(f"The estimate diverged at t = {times[first]:g}: {cause}")


def _time_last(history: Array | None) -> Array | None:
    return None if history is None else history.transpose(1, 2, 0)


def _direct_sensors(plant: LinearModel) -> dict[int, int]:
    """Map each state that a sensor measures directly, as y[i] = x[j], to the first such sensor."""
    direct = (np.count_nonzero(plant.C, axis=1) == 1) & ~plant.D.any(axis=1)
    sensor_of_state: dict[int, int] = {}
    for sensor, state in np.argwhere(plant.C == 1):
        if direct[sensor]:
            sensor_of_state.setdefault(int(state), int(sensor))
    return sensor_of_state
