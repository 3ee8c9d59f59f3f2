"""The steady-state Kalman filter."""

from __future__ import annotations

from typing import Any

import numpy as np
from control import StateSpace
from numpy.typing import ArrayLike

from ..model.noise import Noise, as_noise, noise_input_labels, noise_roles
from ..model.plant import LinearModel, as_plant
from ..numerics.dense import symmetric
from ..observer.equations import Design, Equations
from ..observer.linear import Observer, checked_observer
from .discrete import is_current
from .gains.steady_state import solve_steady_state


def kalman_observer(
    sys: StateSpace,
    QN: ArrayLike,
    RN: ArrayLike,
    NN: ArrayLike | None = None,
    *,
    G: ArrayLike | None = None,
    H: ArrayLike | None = None,
    noise_inputs: Any = None,
    dt: float | None = None,
    form: str = "prediction",
    sensors: Any = None,
    unknown_inputs: Any = None,
    name: str | None = None,
) -> Observer:
    """Design the steady-state Kalman filter, or linear quadratic estimator (LQE).

    This is the observer with the least error variance for a plant with white process noise ``w``
    and white sensor noise ``v``::

        dx/dt = A x + B u + G w         (x[k+1] in discrete time)
        y     = C x + D u + H w + v

        E[w w'] = QN,   E[v v'] = RN,   E[w v'] = NN

    It has the equations of `full_order_observer`, or in discrete time of `discrete_observer`, with
    the gain that the algebraic Riccati equation gives (see Notes). Each covariance may be a matrix,
    a diagonal, or a number that multiplies the identity.

    Parameters
    ----------
    sys : StateSpace
        The plant, continuous or discrete.
    QN : array_like
        The covariance of ``w``; for a continuous plant, its spectral density.
    RN : array_like
        The covariance of ``v``. For a continuous plant it is a spectral density, unless `dt`
        is given: then it is the covariance of one sample. In discrete time it may be singular.
    NN : array_like, optional
        The cross-covariance of ``w`` and ``v``.
    G : array_like, optional
        How ``w`` enters the states. By default ``B``.
    H : array_like, optional
        How ``w`` enters the measured outputs. By default zero.
    noise_inputs : str, int or list, optional
        Inputs of `sys` that are the noise ``w``, in place of `G` and `H`. The observer does
        not take them.
    dt : float, optional
        The period at which to sample a continuous plant and its noise.
    form : {'prediction', 'current'}, optional
        In discrete time, whether ``xhat[k]`` uses measurements up to ``y[k-1]`` or ``y[k]``.
    sensors : str, int or list, optional
        The labels or indices of the outputs that are measured. By default, all.
    unknown_inputs : str, int or list, optional
        Inputs of `sys` that the observer is not given, such as a load. It takes them as zero.
    name : str, optional
        The name of the system.

    Returns
    -------
    Observer
        Its ``gain`` is ``L`` and its ``covariance`` is ``P``. If it is discrete, its
        ``filter_gain`` is ``Lf`` and its ``filtered_covariance`` is ``P - Lf C P``.

    Raises
    ------
    NotDetectableError
        If an unobservable mode is not asymptotically stable.
    ValueError
        If a mode on the stability boundary gets no noise.

    See Also
    --------
    kalman_response : Run the time-varying Kalman filter or smoother over a log.
    kalman_stepper : Run the time-varying Kalman filter one sample at a time.
    fit_noise : Estimate `QN` and `RN` from a log.
    ltr_observer : Add fictitious noise to recover the margins of an LQG loop.
    extended_kalman_observer : The filter for a nonlinear plant.
    control.lqe, control.dlqe : The gain alone, in python-control.

    Notes
    -----
    Let ``Q`` be the covariance of ``G w``, ``R`` that of ``H w + v``, and ``N`` the
    cross-covariance of the two. The error covariance ``P`` is the stabilising solution of the
    Riccati equation. In continuous time (the Kalman-Bucy filter)::

        L = (P C' + N) R^-1
        0 = A P + P A' + Q - L R L'

    In discrete time, where ``P`` is the covariance before the measurement update::

        S  = C P C' + R                 (innovation covariance)
        L  = (A P C' + N) S^-1          (predictor gain)
        Lf = P C' S^-1                  (filter gain)
        P  = A P A' + Q - L S L'

    References
    ----------
    R. E. Kalman, "A new approach to linear filtering and prediction problems", Journal of Basic
    Engineering 82(1), 35-45, 1960.

    R. E. Kalman and R. S. Bucy, "New results in linear filtering and prediction theory", Journal
    of Basic Engineering 83(1), 95-108, 1961.

    Examples
    --------
    >>> plant = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
    >>> co.kalman_observer(plant, QN=16, RN=1).gain.round(4)
    array([[2.8284],
           [4.    ]])
    """
    plant, G, H = noise_roles(as_plant(sys, sensors), G, H, noise_inputs, unknown_inputs)
    noises = noise_input_labels(sys.input_labels, noise_inputs)
    model = plant.sampled(dt)
    noise = as_noise(plant, QN, RN, NN, G, H, sampled=model is not plant, noises=noises)
    if model is not plant:
        noise = noise.sampled(plant, model.dt)
    return design_kalman(model, noise, form, "Kalman", name)


def design_kalman(
    plant: LinearModel, noise: Noise, form: str, kind: str, name: str | None
) -> Observer:
    """Build the steady-state filter for a checked noise model."""
    current = is_current(form, plant)
    solution = solve_steady_state(plant, noise)
    L = solution.gain
    P = solution.covariance
    if not plant.discrete:
        joint = np.block([[noise.Q, noise.S], [noise.S.T, noise.R]])
        design = Design(kind, L, covariance=P, noise=joint)
        return checked_observer(plant, Equations.full_order(plant, L), design, name)
    Lf = noise.riccati(plant).filter_gain(P)
    # Joseph's form stays semidefinite where P - Lf C P would cancel.
    kept = np.eye(plant.nstates) - Lf @ plant.C
    filtered = symmetric(kept @ P @ kept.T + Lf @ noise.R @ Lf.T)
    design = Design(
        f"{form}-form {kind}", L, filter_gain=Lf, covariance=P, filtered_covariance=filtered
    )
    return checked_observer(
        plant, Equations.full_order(plant, L, Lf if current else None), design, name
    )
