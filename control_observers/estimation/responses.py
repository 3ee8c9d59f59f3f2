"""Estimates from a log, whether the plant or observer is linear or not."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from control import NonlinearIOSystem
from numpy.typing import ArrayLike

from ..arguments.logs import as_table, column_names, is_strict, warn_of_unequal_indexes
from ..arguments.values import as_choice
from ..display.progress import as_progress
from ..display.text import listing, named
from ..errors import warn
from ..model.angle_units import as_angles
from ..model.nonlinear_plant import as_params
from ..model.operating_point import OperatingPoint, as_guess
from ..model.recording import Recording
from ..numerics.dense import Array
from ..observer.linear import Observer
from ..observer.nonlinear import NonlinearObserver
from ..observer.parts import dynamics_of, model_of
from .contradictions import warn_of_undeclared_angles
from .kalman.log_filter import LogFilter, Request
from .kalman.setup import FilterModel, require_unused
from .replay_linear import replay_linear
from .replay_nonlinear import replay_nonlinear
from .results import EstimateResponse, require_room


def observer_response(
    observer: Observer | NonlinearObserver,
    timepts: ArrayLike,
    measurements: Any,
    inputs: Any = None,
    *,
    initial_estimate: ArrayLike | None = None,
    input_hold: str = "linear",
    angles: Any = None,
    operating_point: Any = None,
    params: dict[str, Any] | None = None,
    progress: bool | Callable[[float], None] = False,
) -> EstimateResponse:
    """Run an observer over a recorded log.

    The result has the estimates, and the residuals ``y - C xhat - D u``.

    Parameters
    ----------
    observer : Observer or NonlinearObserver
        Any observer from this package.
    timepts : array_like
        Increasing times: numbers, dates or durations. For a continuous observer they may be
        uneven; for a discrete one they must keep its rate, give or take some jitter.
    measurements : array_like or DataFrame
        Shape ``(p, ntimes)`` or its transpose, or a table with the sensors' labels as columns.
        Between samples they are interpolated linearly. For gaps use `kalman_response`.
    inputs : array_like or DataFrame, optional
        The known inputs, likewise, or one number for all times. By default they are looked
        for among the columns of `measurements`.
    initial_estimate : array_like, optional
        The guess of the state before the first measurement.
    input_hold : {'linear', 'zoh'}, optional
        Whether a continuous observer interpolates the inputs, or holds them.
    angles : str or list, optional
        The labels of the states and sensors that wrap, in radians, beside any that a nonlinear
        observer has. Innovations wrap with them, and those estimates lie between -pi and pi.
    operating_point : OperatingPoint or tuple, optional
        The ``(states, inputs, outputs)`` about which a linear model was made. The log and the
        estimates are then absolute values, and the initial estimate defaults to that state.
    params : dict, optional
        Values that override a nonlinear observer's parameters.
    progress : bool or callable, optional
        True prints the progress of a long run; a function is called with the fraction done.

    Returns
    -------
    EstimateResponse
        Its ``outputs`` are the estimates, shape ``(n, ntimes)``.

    See Also
    --------
    kalman_response : A time-varying gain, for logs with gaps or outliers.
    loop_response : Simulate the observer in a closed loop.
    Observer.stepper : Run a discrete observer one sample at a time.

    Examples
    --------
    >>> observer = co.discrete_observer(ct.ss(1, 1, 1, 0, True), [0.5])
    >>> print(co.observer_response(observer, [0, 1, 2], [4, 4, 4], 0).outputs)
    [[0. 2. 3.]]
    """
    model = model_of(observer)
    hold = as_choice(input_hold, "input_hold", ("linear", "zoh")) == "zoh"
    point = OperatingPoint.of(operating_point, model)
    labels = [observer.output_labels, model.states]
    guess = as_guess(initial_estimate, "initial_estimate", labels, point.x)
    record = Recording.of(model, timepts, measurements, inputs, rest=point.u)
    wrapping = as_angles(angles, model)
    report = as_progress(progress)
    with np.errstate(all="ignore"):
        if isinstance(observer, NonlinearObserver):
            dynamics = dynamics_of(observer, point, wrapping, live=False)
            values = as_params(observer.params, params)
            wrapping = dynamics.angles
            estimates = replay_nonlinear(dynamics, record, guess, hold, values, report)
        else:
            require_unused("a linear observer", params=params)
            estimates = replay_linear(observer, point, wrapping, record, guess, hold, report)
    warn_of_undeclared_angles(record, estimates.residuals, wrapping.sensors)
    offset = None if isinstance(observer, NonlinearObserver) else point.x
    return EstimateResponse(
        model, record, estimates, observer.name, observer, wrapping.states, offset
    )


def kalman_response(
    sys: NonlinearIOSystem,
    timepts: ArrayLike,
    measurements: Any,
    inputs: Any = None,
    QN: ArrayLike | None = None,
    RN: ArrayLike | None = None,
    NN: ArrayLike | None = None,
    *,
    G: ArrayLike | None = None,
    H: ArrayLike | None = None,
    P0: ArrayLike | None = None,
    initial_estimate: ArrayLike | None = None,
    smooth: bool = False,
    store_covariance: bool = True,
    method: str | None = None,
    bounds: Any = None,
    horizon: int = 10,
    sensors: Any = None,
    angles: Any = None,
    variances: Any = None,
    gate: Any = None,
    noise_inputs: Any = None,
    unknown_inputs: Any = None,
    operating_point: Any = None,
    jacobians: Any = None,
    params: dict[str, Any] | None = None,
    progress: bool | Callable[[float], None] = False,
) -> EstimateResponse:
    """Run the time-varying Kalman filter, or its smoother, over a recorded log.

    The model, with ``x[k+1]`` in place of ``dx/dt`` for a discrete plant, is::

        dx/dt = A x + B u + G w          w is white noise with the covariance QN
        y[k]  = C x + D u + v[k]         v is white noise with the covariance RN

    A nonlinear plant has ``f(x, u)`` and ``h(x, u)``, and gets the extended or the unscented Kalman
    filter (EKF, UKF). Most calls need only the plant, the log, the noise and the start::

        kalman_response(plant, t, y, u, QN=..., RN=..., P0="diffuse")

    Add ``smooth=True`` to use the whole log for every estimate. `G` defaults to ``B``, so for noise
    on every state add ``G=np.eye(n)``.

    Parameters
    ----------
    sys : StateSpace or NonlinearIOSystem
        The plant. A continuous one may be sampled at uneven times.
    timepts : array_like
        The times, in order, as numbers, dates or durations. Rows that share a time are taken in
        turn.
    measurements : array_like or DataFrame
        An array of shape ``(p, ntimes)`` or its transpose, or a table with the sensors' labels as
        columns. NaN marks a missing measurement, sensor by sensor.
    inputs : array_like or DataFrame, optional
        The known inputs in the same form, or one number for all times. They are held between
        samples. By default they are looked for among the columns of `measurements`.
    QN : array_like
        The covariance of the process noise; for a continuous plant, its spectral density. It is
        required, and `fit_noise` can estimate it.
    RN : array_like
        The covariance of the noise in one sample of the sensors. It may be left out only if
        `variances` covers every measurement.
    G : array_like, optional
        How the process noise enters. By default it enters as the input does.
    P0 : array_like or 'diffuse', optional
        The covariance of `initial_estimate`. Give 'diffuse' if the initial state is unknown, or an
        infinite variance for each state that is. The default is the steady state, at the median
        time step and, for a nonlinear plant, at the initial estimate.
    initial_estimate : array_like, optional
        The estimate before the first measurement. By default it is zero, or the operating point.
    smooth : bool, optional
        Whether to run the Rauch-Tung-Striebel (RTS) smoother, so that every estimate uses the whole
        log.
    method : {'extended', 'unscented', 'moving-horizon'}, optional
        The EKF, which is the default, the UKF, or moving-horizon estimation (MHE). On a linear
        plant, with no bound active, all three are the Kalman filter.

    Returns
    -------
    EstimateResponse
        Its ``outputs`` are the estimates, of shape ``(n, ntimes)``; each uses the measurement at
        its own time. It also has ``covariance`` and ``log_likelihood``. Its ``residuals`` are the
        filter's innovations, also when smoothing, and ``diagnostics()`` tests them.

    Other Parameters
    ----------------
    sensors : str, int or list, optional
        The labels or indices of the outputs that are measured. By default, all are.
    angles : str or list, optional
        The labels of the states and sensors that wrap, in radians.
    variances : array_like or DataFrame, optional
        The noise variance of each measurement, in the form of `measurements`. Where it is NaN, or
        has no column, `RN` serves.
    gate : float, list or dict, optional
        An outlier, more than this many standard deviations from its prediction, is rejected. Give
        one number, or one for each sensor. After 20 in a row the filter accepts the sensor again,
        and warns.
    bounds : pair or dict, optional
        ``(low, high)`` for the states, each a number or one for each state; or by label, a pair
        for each. The moving horizon optimises within them. The other methods project onto them.
    horizon : int, optional
        How many steps the moving horizon looks back, at most 1000. With `smooth` it optimises
        over the whole log.
    NN, H : array_like, optional
        Correlated noise, as in `kalman_observer`, for a discrete linear plant.
    noise_inputs, unknown_inputs : str, int or list, optional
        Inputs of `sys` that are the noise ``w``, in place of `G`; and inputs that the log lacks,
        which are taken as zero.
    operating_point : OperatingPoint or tuple, optional
        The ``(states, inputs, outputs)`` about which a linear model was made. The log and the
        estimates are then absolute values, and not deviations.
    jacobians : pair of callables, optional
        Your own Jacobians of ``f`` and ``h``, as in `extended_kalman_observer`.
    params : dict, optional
        Values that override a nonlinear plant's parameters.
    store_covariance : bool, optional
        Whether to keep the covariance at every time, which may take at most 2 GB.
    progress : bool or callable, optional
        True prints the progress of a long run, and a function is called with the fraction done.

    Warns
    -----
    ObserverWarning
        If the innovations flatly contradict their covariance.

    See Also
    --------
    kalman_stepper : The same filter, for measurements as they arrive.
    kalman_observer : The steady-state filter, as a system.
    fit_noise : Estimate `QN` and `RN` from the log.
    observer_response : Run an observer that you have designed.

    Notes
    -----
    With the plant discretised for each step, the filter is::

        nu = y[k] - C xhat - D u[k]                     the innovation
        S  = C P C' + R                                 its covariance
        Lf = P C' S^-1                                  the filter gain
        xhat <- xhat + Lf nu,     P <- P - Lf S Lf'     measurement update
        xhat <- A xhat + B u[k],  P <- A P A' + Q       time update

    It is computed in square-root form.

    References
    ----------
    - R. E. Kalman, "A new approach to linear filtering and prediction problems", Journal of Basic
      Engineering 82(1), 35-45, 1960.
    - H. E. Rauch, F. Tung and C. T. Striebel, "Maximum likelihood estimates of linear dynamic
      systems", AIAA Journal 3(8), 1445-1450, 1965.
    - E. A. Wan and R. van der Merwe, "The unscented Kalman filter for nonlinear estimation", Proc.
      IEEE AS-SPCC, 153-158, 2000.
    - C. V. Rao, J. B. Rawlings and D. Q. Mayne, "Constrained state estimation for nonlinear
      discrete-time systems: stability and moving horizon approximations", IEEE Transactions on
      Automatic Control 48(2), 246-258, 2003.

    Examples
    --------
    >>> level = ct.ss(1, 1, 1, 0, True)
    >>> run = co.kalman_response(level, [0, 1, 2], [3, np.nan, 5], 0, QN=0, RN=1, P0="diffuse")
    >>> print(run.outputs.round(6))
    [[3. 3. 4.]]
    """
    if QN is None:
        raise TypeError(
            "kalman_response needs QN, the covariance of the process noise. It comes after inputs; "
            "fit_noise estimates it from the log."
        )
    if RN is None and variances is None:
        raise TypeError("kalman_response needs RN, or variances for each reading.")
    noise = {"QN": QN, "RN": 0 if RN is None else RN, "NN": NN, "G": G, "H": H}
    roles = {"sensors": sensors, "noise_inputs": noise_inputs, "unknown_inputs": unknown_inputs}
    options = {"angles": angles, "gate": gate, "operating_point": operating_point}
    options |= {"bounds": bounds, "horizon": horizon}
    setup = FilterModel.of(
        sys, method=method, jacobians=jacobians, params=params, **noise, **roles, **options
    )
    model = setup.model
    guess = setup.guess(initial_estimate, P0)
    if store_covariance:
        require_room(len(guess), np.size(timepts), "Pass store_covariance=False.")
    record = Recording.of(model, timepts, measurements, inputs, gaps=True, rest=setup.point.u)
    warn_of_unequal_indexes(
        measurements=measurements if variances is not None else None, variances=variances
    )
    given = None if variances is None else as_variances(variances, record, needed=RN is None)
    if given is not None and RN is None:
        # The default P0, and the scale of each sensor, need one RN: the typical variance serves.
        typical = [
            np.median(column[column >= 0]) if (column >= 0).any() else 1.0 for column in given.T
        ]
        setup = replace(setup, RN=np.diag(typical))
    request = Request(guess, P0, bool(smooth), bool(store_covariance))
    report = as_progress(progress)
    with np.errstate(all="ignore"):
        setup.warn_if_noise_is_lost(record.times[0], guess, record.u[0].copy())
        estimates = LogFilter(setup, record, given).estimates(request, report)
    return EstimateResponse(model, record, estimates, model.name, angles=setup.angles.states)


def as_variances(value: Any, record: Recording, needed: bool) -> Array:
    """Check ``variances=``. If they are ``needed``, every reading must have one."""
    labels = record.labels[: record.nsensors]
    present = ~np.isnan(record.y)
    none = np.full(len(labels), np.nan)
    value = as_table(value, labels, "variances")
    columns = column_names(value) or labels
    spare = [column for column in columns if column not in record.labels]
    if spare and 0 < len(set(labels) & set(columns)) < len(labels) and not is_strict(value):
        warn(
            f"variances has the {named('column', spare)}, which no sensor is called, and none for "
            f"{listing(repr(label) for label in labels if label not in columns)}. Name its "
            "columns as the sensors are, and leave out any others."
        )
    variances = record.history(value, "variances", labels, none)
    wrong = present & (~(variances >= 0) if needed else variances < 0)
    if wrong.any():
        index, sensor = np.argwhere(wrong)[0]
        raise ValueError(
            f"variances has {variances[index, sensor]:g} for {labels[sensor]!r} at index {index}, "
            "where there is a reading. Give a variance that is not negative, or NaN and RN."
        )
    return np.where(present, variances, np.nan)
