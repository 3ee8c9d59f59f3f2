"""`kalman_stepper`, and the live filter as its users see it."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from control import NonlinearIOSystem
from numpy.typing import ArrayLike

from ...arguments.values import as_number, as_sample
from ...display.text import Report, Table
from ...model.systems import time_unit
from ...numerics.dense import Array
from ...numerics.filtering.estimate import Estimate
from ...observer import stored
from ..diagnostics import Diagnostics, diagnose
from ..kalman.options import as_reset, require_within
from ..kalman.setup import FilterModel
from .core import LiveFilter, as_seconds
from .innovations import RECENT, Innovations, missing_after
from .past import Interval, Past, copied
from .stored import (
    early_from_record,
    early_record,
    estimate_from_record,
    estimate_record,
    innovations_record,
    past_from_record,
    past_record,
    restore_innovations,
)

_FLOAT = np.dtype(float)
#: After these numbers of corrections, and then again, a nonlinear filter is checked for a bias.
BIAS_CHECKS = frozenset([60, 120, 250, 500])


def kalman_stepper(
    sys: NonlinearIOSystem,
    QN: ArrayLike,
    RN: ArrayLike,
    NN: ArrayLike | None = None,
    *,
    G: ArrayLike | None = None,
    H: ArrayLike | None = None,
    P0: ArrayLike | None = None,
    initial_estimate: ArrayLike | None = None,
    dt: float | None = None,
    method: str | None = None,
    bounds: Any = None,
    horizon: int = 10,
    sensors: Any = None,
    angles: Any = None,
    gate: Any = None,
    noise_inputs: Any = None,
    unknown_inputs: Any = None,
    operating_point: Any = None,
    jacobians: Any = None,
    params: dict[str, Any] | None = None,
    max_delay: float = 0,
) -> KalmanStepper:
    """Make an online (recursive) Kalman filter, which takes measurements as they arrive.

    It is the filter of `kalman_response`: the time-varying Kalman filter for a linear plant, and
    for a nonlinear one the extended Kalman filter (EKF), the unscented Kalman filter (UKF) or
    moving-horizon estimation (MHE). Sensors may report at different rates, and with `max_delay`
    it also takes delayed, out-of-sequence measurements (OOSM).

    Parameters
    ----------
    sys : StateSpace or NonlinearIOSystem
        The plant, continuous or discrete.
    QN, RN, NN, G, H : array_like
        The noise, as in `kalman_response`.
    P0 : array_like or 'diffuse', optional
        The covariance of `initial_estimate`. By default the steady state. A continuous plant has
        that only with `dt`; without it, and with no initial estimate, the start is unknown.
    initial_estimate : array_like, optional
        The estimate before the first measurement.
    dt : float, optional
        The usual step of a continuous plant, which `KalmanStepper.predict` takes by default.
    method, bounds, horizon, sensors, angles, gate, noise_inputs, unknown_inputs : optional
        As in `kalman_response`.
    operating_point, jacobians, params : optional
        Likewise.
    max_delay : float, optional
        How many seconds late a reading may be; see ``time`` in `KalmanStepper.correct`.

    Returns
    -------
    KalmanStepper
        The filter, before its first measurement and with its clock at zero.

    See Also
    --------
    KalmanStepper : The methods of the filter.
    kalman_response : The same filter on a whole log, and the Rauch-Tung-Striebel (RTS) smoother.
    kalman_observer : The steady-state Kalman filter, as a linear system.
    fit_noise : Estimate `QN` and `RN` from a log.
    export_c : Write the filter as C.

    Notes
    -----
    For the plant ``x[k+1] = f(x[k], u[k]) + w`` and ``y[k] = h(x[k], u[k]) + v``, with the
    Jacobians ``A`` and ``C``, and with ``Q`` and ``R`` the covariances of ``w`` and ``v``::

        predict    x  = f(x, u)          P = A P A' + Q
        correct    nu = y - h(x, u)      S = C P C' + R        Lf = P C' S^-1
                   x  = x + Lf nu        P = P - Lf S Lf'

    A continuous plant and its noise are integrated over each step, which gives the
    continuous-discrete filter. The UKF uses sigma points in place of the Jacobians. ``P`` is
    carried as a square-root factor, so it stays symmetric and positive semidefinite.

    References
    ----------
    - P. G. Kaminski, A. E. Bryson and S. F. Schmidt, "Discrete square root filtering: a survey of
      current techniques", IEEE Transactions on Automatic Control 16(6), 1971.
    - S. J. Julier and J. K. Uhlmann, "Unscented filtering and nonlinear estimation", Proceedings
      of the IEEE 92(3), 401-422, 2004.
    - C. V. Rao, J. B. Rawlings and D. Q. Mayne, "Constrained state estimation for nonlinear
      discrete-time systems: stability and moving horizon approximations", IEEE Transactions on
      Automatic Control 48(2), 246-258, 2003.

    Examples
    --------
    >>> cart = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
    >>> live = co.kalman_stepper(cart, QN=0, RN=1, P0="diffuse")
    >>> _ = live.correct(3)
    >>> live.predict(0, dt=2)
    >>> live.correct(7).round(9)
    array([7., 2.])
    """
    setup = FilterModel.of(
        sys,
        QN=QN,
        RN=RN,
        NN=NN,
        G=G,
        H=H,
        method=method,
        bounds=bounds,
        horizon=horizon,
        sensors=sensors,
        angles=angles,
        gate=gate,
        noise_inputs=noise_inputs,
        unknown_inputs=unknown_inputs,
        operating_point=operating_point,
        jacobians=jacobians,
        params=params,
    )
    model = setup.model
    # With no step there is no steady state, so the default start is then diffuse.
    guess = setup.guess(initial_estimate, "diffuse" if P0 is None and not (model.dt or dt) else P0)
    period = None if dt is None else as_number(dt, "dt")
    if period and model.dt and (model.dt is True or not math.isclose(period, model.dt)):
        raise ValueError(f"dt={period:g} was given, but sys is discrete already. Leave dt out.")
    if P0 is None and not (model.dt or period):
        if initial_estimate is not None:
            raise ValueError(
                "P0 is needed: say how sure initial_estimate is, or give the usual step dt= for "
                "the steady state."
            )
        P0 = "diffuse"
    with np.errstate(all="ignore"):
        setup.warn_if_noise_is_lost(0.0, guess, setup.point.u.copy())
        estimate = setup.start(P0, guess, period, 0.0, setup.point.u.copy())
    delay = as_seconds(max_delay, "max_delay")
    return KalmanStepper(setup, estimate, None if model.dt else period, 0.0, delay)


class KalmanStepper(Report):
    """An online Kalman filter (linear, EKF, UKF or MHE), made by `kalman_stepper`.

    Call `correct`, the measurement update, and `predict`, the time update, in any order and
    number. A call that is refused leaves the filter as it was. It can be copied, and pickled if its
    model's functions can be.

    See Also
    --------
    kalman_stepper : Make one; it also gives the equations and the references.
    kalman_response : The same filter on a whole log, and the Rauch-Tung-Striebel (RTS) smoother.
    export_c : Write the filter as C.
    """

    # Pickles name the class by this path, which stays whatever becomes of the layout.
    __module__ = "control_observers"

    def __init__(
        self,
        setup: FilterModel,
        first: Estimate,
        period: float | None,
        time: float,
        max_delay: float,
    ) -> None:
        model = setup.model
        self._setup = setup
        self._first = first
        self._n = len(model.states)
        self._y_shape = (len(model.sensors),)
        self._u_shape = (len(model.inputs),)
        self._live = LiveFilter(setup, first, period, time)
        self._needs_input = self._live.routines.reads_input()
        self._past = Past(max_delay) if max_delay else None
        self._is_diffuse = first.has_diffuse_part
        self._corrections = 0
        # So that a correction stays quick, the missing readings of the latest are counted later.
        self._missing = np.zeros(self._y_shape, np.int64)
        self._uncounted = 0

    @property
    def estimate(self) -> Array:
        """The estimate of the state now."""
        return self._live.current().mean[: self._n].copy()

    @property
    def covariance(self) -> Array:
        """The covariance of its error; infinite for what a diffuse start still leaves unknown."""
        return self._live.current().covariance[: self._n, : self._n]

    @property
    def innovation(self) -> Array:
        """Each of the latest readings less its prediction; NaN for a sensor that had none."""
        return self._live.innovations.latest()[1]

    @property
    def residual(self) -> Array:
        """The same as `innovation`."""
        return self.innovation

    @property
    def missing(self) -> Array:
        """For each sensor, how many calls of `correct` in a row have had no reading of it."""
        return self._live.innovations.missing_after(self._missing, self._uncounted)

    @property
    def rejected(self) -> Array:
        """Whether the gate left out each of the latest readings."""
        return self._live.innovations.latest()[3] > 0

    @property
    def time(self) -> float:
        """The sum of the steps so far, which is the ``t`` that the plant's functions get."""
        return self._live.time

    @property
    def path(self) -> str:
        """Which code runs (compiled, traced or plain NumPy), and why."""
        return self._live.routines.path

    def correct(
        self,
        y: ArrayLike,
        u: ArrayLike | None = None,
        *,
        variances: ArrayLike | None = None,
        time: float | None = None,
    ) -> Array:
        """The measurement update: take some readings, and return the new estimate.

        Parameters
        ----------
        y : array_like
            A value for each sensor, in order or by label. NaN, or a label that is absent, skips
            that sensor.
        u : array_like, optional
            The input acting now. Needed only where it reaches the sensors directly.
        variances : array_like, optional
            The noise variance of each of these readings, in place of ``RN``.
        time : float, optional
            When they were taken, on the clock of `time`, at most ``max_delay`` ago. For such an
            out-of-sequence measurement the filter goes back, and runs its later calls again.
            `u` is then by default the input held there.

        Returns
        -------
        ndarray
            The estimate now.

        Warns
        -----
        ObserverWarning
            Once, if the recent innovations flatly contradict their covariance.
        """
        if not _is_floats(y, self._y_shape):
            y = as_sample(y, "y", self._setup.model.sensors.labels, "sensor", gaps=True)
        given = None if variances is None else self._variances(variances)
        live = self._live
        if time is not None:
            past = self._past or Past(0.0)
            when = past.earlier_time(time, live)
            if when is not None:
                u = None if u is None else live.as_input(u)
                self._count_missing()
                alarm = past.correct(live, when, copied(y), u, given)
                self._missing = missing_after(self._missing, copied(y)[None])
                if alarm:
                    self._check_innovations(alarm)
                return self.estimate
        if u is None and not self._needs_input:
            u = self._setup.point.u
        elif not _is_floats(u, self._u_shape):
            u = live.as_input(u)
        alarm = live.correct(y, u, given)
        self._uncounted += 1
        if self._uncounted == RECENT:
            self._count_missing()
        if self._past:
            self._past.note("correct", copied(y), copied(u), given)
        self._corrections += 1
        if alarm or (self._corrections in BIAS_CHECKS and not self._setup.is_linear):
            self._check_innovations(alarm)
        return self.estimate if live.estimate else live.routines.memory.x[: self._n].copy()

    def predict(self, u: ArrayLike | None = None, dt: float | None = None) -> None:
        """The time update: advance in time, with the input held.

        Parameters
        ----------
        u : array_like
            The input really applied. Omit it if the plant has none.
        dt : float, optional
            How far. By default one sample of a discrete plant, or the usual step of a continuous
            one. For a discrete plant it must be a whole number of samples, up to ten million.
        """
        if not _is_floats(u, self._u_shape):
            u = self._live.as_input(u)
        if self._past is None:
            self._live.predict(u, dt)
            return
        time = self._live.time
        estimate = self._live.current()
        early = self._live.early
        elapsed = self._live.predict(u, dt)
        if elapsed:
            self._past.add(Interval(time, estimate, early, copied(u), elapsed, []))

    def reset(self, initial_estimate: ArrayLike | None = None, P0: ArrayLike | None = None) -> None:
        """Set some or all of the states; with no arguments, start again as the filter was made.

        What is not given stays as it is, and so does the clock.

        Parameters
        ----------
        initial_estimate : array_like or dict, optional
            The new estimate of every state, or of some by label.
        P0 : array_like, dict or 'diffuse', optional
            The new covariance of every state, or the variances of some by label. Infinity or
            'diffuse' is unknown. A state that is given one loses its correlations with the rest.
        """
        states = self._setup.model.states
        if initial_estimate is None and P0 is None:
            first = self._live.routines.step.merge_diffuse(self._first)
            x = first.mean
            is_new = np.ones(len(first.x), bool)
            W = first.U
        else:
            x, is_new, W = as_reset(initial_estimate, P0, states, len(self._first.x))
        if self._setup.step_bounds:
            require_within(x, self._setup.step_bounds, states)
        self._live.reset(x, is_new, W)
        if self._past:
            self._past.note("reset", x, is_new, W)
        if is_new[: self._n].all():
            self._live.innovations = Innovations(self._setup.model.sensors.labels)
            self._missing = np.zeros(self._y_shape, np.int64)
            self._uncounted = 0
            self._is_diffuse = self._live.current().has_diffuse_part

    def diagnostics(self) -> Diagnostics:
        """Test the innovations of the last 500 corrections, as `EstimateResponse.diagnostics` does.

        Returns
        -------
        Diagnostics
        """
        setup = self._setup
        labels, times, _, nu, sigma, rejected = self._live.innovations.evidence()
        unit = time_unit(setup.model.dt)
        R = setup.RN.diagonal()
        return diagnose(times, unit, labels, nu.T, sigma.T, rejected.T, R, setup.gates)

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": stored.FORMAT,
            "setup": self._setup.to_record(),
            "belief": estimate_record(self._live.current()),
            "first": estimate_record(self._first),
            "period": self._live.period,
            "time": self._live.time,
            "early": early_record(self._live.early),
            "past": past_record(self._past),
            "innovations": innovations_record(self._live.innovations),
            "missing": self.missing.tolist(),
        }

    def __setstate__(self, record: dict[str, Any]) -> None:
        stored.require_format(record)
        setup = FilterModel.from_record(record["setup"])
        has_sigma_points = setup.method == "unscented"
        estimate = estimate_from_record(record["belief"], has_sigma_points)
        first = estimate_from_record(record.get("first", record["belief"]), has_sigma_points)
        KalmanStepper.__init__(self, setup, first, record["period"], record["time"], 0.0)
        self._live.early = early_from_record(record.get("early"))
        self._past = past_from_record(record.get("past"))
        restore_innovations(self._live.innovations, record)
        if "missing" in record:
            self._missing = np.array(record["missing"], np.int64)
        else:
            self._uncounted = len(self._live.innovations.rows)
        self._live.keep(estimate)

    def _count_missing(self) -> None:
        self._missing = self.missing
        self._uncounted = 0

    def _check_innovations(self, alarm: float) -> None:
        self._corrections %= max(BIAS_CHECKS)
        if not self._live.innovations.has_warned:
            call = self._setup.call(self._is_diffuse, self._live.current().mean[None])
            self._live.innovations.check(alarm, call, self._n)

    def _tables(self) -> list[Table]:
        states = self._setup.model.states
        sigmas = np.sqrt(self.covariance.diagonal())
        rows = [
            [label, f"{x:.6g}", f"{sigma:.3g}"]
            for label, x, sigma in zip(states, self.estimate, sigmas)
        ]
        title = f"Live Kalman filter at t = {self._live.time:g} ({self.path})"
        return [Table(title, [["", "estimate", "standard deviation"], *rows])]

    def _variances(self, value: Any) -> Array:
        if np.isscalar(value):
            value = np.full(self._y_shape, value)
        variances = as_sample(
            value, "variances", self._setup.model.sensors.labels, "sensor", gaps=True
        )
        if (variances < 0).any():
            raise ValueError(f"variances must not be negative, but holds {np.nanmin(variances):g}.")
        if self._setup.has_noise_states:
            raise ValueError("variances cannot be combined with NN or H. Leave it out.")
        return variances


def _is_floats(value: Any, shape: tuple[int]) -> bool:
    kind = type(value)
    if kind is np.ndarray:
        return value.shape == shape and value.dtype is _FLOAT
    return shape == (1,) and (kind is float or kind is np.float64 or kind is int)


class Snapshot(NamedTuple):
    """A live filter at one instant."""

    setup: FilterModel
    estimate: Estimate
    period: float | None
    time: float
    reads_input: bool
    max_delay: float


def snapshot_of(stepper: KalmanStepper) -> Snapshot:
    """Return what C code needs to carry on from where a live filter is."""
    live = stepper._live
    return Snapshot(
        setup=stepper._setup,
        estimate=live.routines.step.merge_diffuse(live.current()),
        period=live.period,
        time=live.time,
        reads_input=stepper._needs_input,
        max_delay=stepper._past.max_delay if stepper._past else 0.0,
    )
