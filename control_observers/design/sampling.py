"""The discrete counterpart of a continuous observer, on its model with a zero-order hold."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from ..model.noise import Noise
from ..model.plant import LinearModel
from ..numerics.dense import Array, eigenvalues
from ..numerics.poles import is_stable, pair_conjugates
from ..numerics.sampling import held_input_maps
from ..numerics.scaling import balanced_norm, best_scale, row_scale
from ..observer.equations import Design, Equations
from ..observer.linear import Observer, checked_observer
from ..observer.parts import parts_of
from ..observer.stored import labels_of
from .gains.pair import Pair
from .gains.placing import place_poles
from .kalman import design_kalman
from .reduced_order import Partition

#: A singular value below this fraction of the largest belongs to an unobservable mode.
RANK_TOLERANCE = 1e-12
#: Sylvester's equation is solved if this fraction of its terms is left.
SOLVED = 1e-11
#: An observer whose coordinates sampling stretches by more is not near the continuous one.
LARGEST_STRETCH = 30.0
#: The current form undoes one step of the plant. It may make the gain this much larger.
LARGEST_GAIN_GROWTH = 100.0


def sampled_observer(observer: Observer, dt: float) -> Observer:
    """Return the discrete observer that tends to a continuous one as ``dt`` shrinks.

    A Kalman filter keeps its noise model. Its ``RN`` is a spectral density, so the covariance of
    one sample is ``RN / dt``: it is ``kalman_observer(sys, QN, RN / dt, dt=dt, form="current")``.
    Any other observer keeps its poles, as ``exp(p dt)``.
    """
    plant, equations, design, _ = parts_of(observer)
    model = plant.sampled(dt)
    if model is plant:
        return observer
    if design.kind == "unknown-input":
        raise ValueError(
            "An unknown-input observer cannot be sampled: its input would no longer cancel. "
            "Design it on sys.sample(dt), or model that input with add_disturbance_model."
        )
    try:
        if design.noise is None:
            sampled = _with_same_poles(plant, model, equations, design, observer.name)
        else:
            noise = _sampled_noise(plant, design.noise, model.dt)
            sampled = design_kalman(model, noise, "current", design.kind, observer.name)
    except ValueError as error:
        raise ValueError(
            f"The observer cannot be sampled at dt={dt:g}. Choose a shorter dt, well below half "
            "the period of the plant's oscillations, or design the observer on sys.sample(dt). "
            f"The cause: {error}"
        ) from None
    labels = labels_of(observer)
    if observer.state_labels == observer.output_labels or observer.nstates != sampled.nstates:
        del labels["states"]  # in the current form the state is no longer the estimate
    sampled.update_names(**labels)
    return sampled


def _sampled_noise(plant: LinearModel, joint: Array, dt: float) -> Noise:
    """Return the noise that one period gathers, with the sensors' noise averaged over it."""
    n = plant.nstates
    Q = joint[:n, :n]
    R = joint[n:, n:]
    S = joint[:n, n:]
    return Noise(Q, R / dt, _mean_transition(plant.A, dt) @ S).sampled(plant, dt)


def _with_same_poles(
    plant: LinearModel, model: LinearModel, continuous: Equations, design: Design, name: str
) -> Observer:
    """Return the observer of the sampled ``model`` with the poles ``exp(p dt)``."""
    requested = design.requested_poles
    poles = np.exp(model.dt * (eigenvalues(continuous.F) if requested is None else requested))
    # A pole at the Nyquist frequency has become real.
    poles = np.concatenate(pair_conjugates(poles))
    fixed = None if design.fixed_poles is None else np.exp(model.dt * design.fixed_poles)
    is_full_order = continuous.holds_estimate and not continuous.N.any()

    equations = _nearest_equations(plant, model, continuous)
    if equations is not None and design.kind == "reduced-order":
        gain = design.gain + (continuous.T - equations.T) @ continuous.N  # T = V - Ke C
    elif equations is not None:
        gain = equations.Gy
    elif len(poles) == model.nstates:
        is_full_order = True
        gain = place_poles(Pair.of(model), poles, "auto").gain
    else:
        partition = Partition(model, None)
        gain = partition.place(poles, "auto").gain
        equations = partition.equations(gain)
        gain = gain if design.kind == "reduced-order" else equations.Gy

    result = Design(design.kind, gain, poles, fixed)
    if is_full_order or equations is None:
        Lf = _filter_gain(model, gain)
        kind = "prediction-form" if Lf is None else "current-form"
        result = replace(result, kind=kind, filter_gain=Lf)
        equations = Equations.full_order(model, gain, Lf)
    if is_stable(poles, True):
        Pair.of(model).check_detectable()
    return checked_observer(model, equations, result, name)


def _nearest_equations(
    plant: LinearModel, model: LinearModel, continuous: Equations
) -> Equations | None:
    """Return the discrete observer nearest a continuous one, or None if ``dt`` leaves none near.

    With ``Fd = exp(F dt)`` it solves ``Td Ad - Fd Td = Gd C``. That is written for the delta
    operator, ``(Ad - I) / dt``, so that it tends to the continuous equation and loses no digits.
    """
    F, Gy, _, T, M, N, _ = continuous
    dt = model.dt
    if len(F) == 0:
        return Equations.complete(model, F, Gy, T, M, N)
    mean = _mean_transition(F, dt)
    A_delta = plant.A @ _mean_transition(plant.A, dt)
    F_delta = F @ mean
    solution = _nearest_solution(A_delta, plant.C, F_delta, T, mean @ Gy)
    if solution is None:
        return None
    Td, G_delta = solution

    # In the coordinates S^-1 z the map M stays as it was, and a full-order T stays I.
    S = np.eye(len(F)) + (Td - T) @ M
    stretches = linalg.svdvals(linalg.matrix_balance(S, permute=False)[0])
    if stretches[0] > LARGEST_STRETCH or stretches[-1] < 1 / LARGEST_STRETCH:
        return None
    Fd = np.eye(len(F)) + dt * np.linalg.solve(S, F_delta @ S)
    Gd = dt * np.linalg.solve(S, G_delta)
    Nd = N - M @ np.linalg.solve(S, (Td - T) @ N)
    return Equations.complete(model, Fd, Gd, np.linalg.solve(S, Td), M, Nd)


def _nearest_solution(
    A: Array, C: Array, F: Array, T: Array, G: Array
) -> tuple[Array, Array] | None:
    """Change ``T`` and ``G`` a little, so that ``T A - F T = G C``; None if nothing does.

    In Schur form the rows are solved one at a time (Bartels and Stewart). Each takes the least
    change of both, since no ``T`` alone will do where ``F`` shares a pole with ``A``.
    """
    n = len(A)
    scale = best_scale(A, C)
    A = A * scale / scale[:, None]
    T = T * scale
    # The sensors' rows get the size of A, so that neither T nor G is cheap to change.
    sizes = row_scale(C * scale) / (max(balanced_norm(A), balanced_norm(F)) or 1.0)
    C = C * scale / sizes
    G = G * sizes.T
    balanced, (z_scale, _) = linalg.matrix_balance(F, permute=False, separate=True)
    U, basis = linalg.schur(balanced, output="complex")

    residual = basis.conj().T @ ((G @ C + F @ T - T @ A) / z_scale[:, None])
    change = np.zeros((len(F), n + len(C)), complex)
    for i in reversed(range(len(F))):
        right_side = residual[i] + U[i, i + 1 :] @ change[i + 1 :, :n]
        matrix = np.vstack([A - U[i, i] * np.eye(n), -C])
        change[i] = np.linalg.lstsq(matrix.T, right_side, rcond=RANK_TOLERANCE)[0]
    change = z_scale[:, None] * (basis @ change).real
    T = T + change[:, :n]
    G = G + change[:, n:]

    terms = abs(G) @ abs(C) + abs(F) @ abs(T) + abs(T) @ abs(A)
    left = abs(G @ C + F @ T - T @ A)
    if (left / z_scale[:, None]).max() > SOLVED * (terms / z_scale[:, None]).max():
        return None
    return T / scale, G / sizes.T


def _filter_gain(model: LinearModel, L: Array) -> Array | None:
    """Return ``Lf`` with ``A Lf = L``; None if ``L`` moves a mode that dies within a sample."""
    scale = best_scale(model.A, model.C)[:, None]
    A = model.A * scale.T / scale
    L = L / scale
    Lf = np.linalg.lstsq(A, L, rcond=RANK_TOLERANCE)[0]
    sizes = abs(L).max(axis=0)
    is_solved = abs(A @ Lf - L) <= SOLVED * sizes
    is_modest = abs(Lf) <= LARGEST_GAIN_GROWTH * sizes
    return Lf * scale if (is_solved & is_modest).all() else None


def _mean_transition(A: Array, dt: float) -> Array:
    """Return the mean of ``exp(A t)`` over one period."""
    return held_input_maps(A, np.eye(len(A)), np.array([dt]))[1][0] / dt
