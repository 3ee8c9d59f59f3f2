"""Whether a gain stabilises the observer's own model, and if not, the likely mistake."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..display.text import located
from ..errors import warn
from ..model.free_modes import free_modes
from ..model.plant import LinearModel
from ..numerics.dense import Array, eigenvalues
from ..numerics.interconnection import in_feedback
from ..numerics.poles import is_stable, polynomial_change, stability_margin
from ..numerics.scaling import balanced_norm
from ..observer.equations import Equations
from .algebraic_loop import solve_linear_loop
from .law import Law
from .matrices import Maps, law_on_columns, unit_signals
from .regulator import free_states
from .step import Sample

#: A pole is unstable if it is past the boundary by this fraction of the loop's speed, about the
#: scatter of a double pole, and by more than the round-off of a pole at 1.
UNSTABLE_RTOL = 1e-7
UNSTABLE_ATOL = 1e-15
#: This share of a continuous plant's speed counts too, for a loop with every pole near zero.
PLANT_SPEED_SHARE = 1e-3
#: Rounding has lost a loop if it changes its characteristic polynomial by this fraction.
LOST_POLYNOMIAL = 1e-2


def state_feedback_loop(
    model: LinearModel, law: Law, feedthrough: bool = True
) -> tuple[Array, Array]:
    """Return ``A, B`` from ``r`` for the law on the model's true state, with no disturbance."""
    plant = model.undisturbed()
    n = model.nstates - model.disturbances
    law = replace(law, predictor=None)  # which keeps this loop
    step = law_on_columns(model, law)
    x, xi, r, u = unit_signals(n, law.order, law.Kf.shape[1], len(law.actuators))
    xhat = np.eye(model.nstates, n) @ x
    w = np.zeros((len(law.undriven), x.shape[1]))
    inputs = law.inputs(u, w)
    sample = Sample(0.0, r, plant.C @ x + feedthrough * plant.D @ inputs, w, {})
    xi_next = step.integrate(sample, xhat, xi, u, step.error(sample, xhat, xi))
    advance = np.vstack([plant.A @ x + plant.B @ inputs, xi_next])
    v, loop_gain = np.hsplit(step.unsaturated(sample, xhat, xi), [x.shape[1] - len(u)])
    why = "K and the plant both have feedthrough, and I + K D is singular."
    if loop_gain.any():
        v = solve_linear_loop(loop_gain, v, why)
    advance = advance[:, : v.shape[1]] + advance[:, v.shape[1] :] @ v
    return advance[:, : len(advance)], advance[:, len(advance) :]


def states_at_rest(model: LinearModel, law: Law) -> dict[int, Array]:
    """Return, for each state that is not tracked, the map from ``r`` to where it comes to rest."""
    is_tracked = model.rows_of(law.tracked)[:, : model.nstates].any(axis=0)
    A, B = state_feedback_loop(model, law)
    drifts = free_modes(A, A[:0], model.discrete)[0]  # a free angle does not come to rest
    matrix = np.hstack([model.discrete * np.eye(len(A)) - A, drifts])
    at_rest = np.linalg.lstsq(matrix, B, rcond=None)[0]
    untracked = np.flatnonzero(~is_tracked)
    return {k: at_rest[k] for k in untracked.tolist() if k < model.nstates - model.disturbances}


def warn_unless_stabilising(model: LinearModel, law: Law) -> None:
    """Warn if a nonzero gain leaves the loop unstable even with a perfect model and estimate."""
    if not (law.K.any() or law.Ki.any() or law.compensator):
        return
    poles = eigenvalues(state_feedback_loop(model, law)[0])
    # A repeated pole on the boundary, which a gain may be meant to leave there, scatters.
    speed = abs(poles - model.discrete).max()
    if not model.discrete:
        speed += PLANT_SPEED_SHARE * balanced_norm(model.A)
    tolerance = UNSTABLE_RTOL * speed + UNSTABLE_ATOL
    growing = poles[stability_margin(poles, model.discrete) < -tolerance]
    if len(growing) == 0:
        return
    cause = "Design K on the same states, inputs and timebase as the observer."
    if law.compensator:
        cause = "K takes r - y, as in control.feedback(sys * K): check its sign, and the model."
    for other, feedthrough, mistake in () if law.compensator else _mistakes(model, law):
        A = state_feedback_loop(model, other, feedthrough)[0]
        if is_stable(eigenvalues(A), model.discrete):
            cause = mistake
            break
    warn(
        "K leaves the loop unstable on the observer's own model, at "
        f"{located(growing, model.discrete)}. {cause}"
    )


def warn_if_rounding_loses_the_loop(model: LinearModel, equations: Equations, law: Law) -> None:
    """Warn if the controller's matrices, joined to the model, have not the poles of the design.

    By the separation principle those are the poles of state feedback, and of the observer's ``F``.
    """
    discrete = model.discrete
    maps = Maps.of(model, equations, replace(law, predictor=None))
    exact = np.append(eigenvalues(state_feedback_loop(model, law)[0]), eigenvalues(equations.F))
    if len(exact) == 0 or not is_stable(exact, discrete) or free_states(model, law):
        return
    plant = model.undisturbed()
    driven = (plant.A, plant.B[:, law.actuators], plant.C, plant.D[:, law.actuators])
    found = eigenvalues(in_feedback(driven, maps.compensator())[0])
    change = polynomial_change(found, exact, abs(exact - discrete), discrete)
    if is_stable(found, discrete) and change.max() <= LOST_POLYNOMIAL:
        return
    worst = located(found[[stability_margin(found, discrete).argmin()]], discrete)
    outcome = "other poles" if is_stable(found, discrete) else f"a pole at {worst}"
    warn(
        "The gains are so large that rounding the compensator's matrices loses the loop: closed by "
        f"python-control, it has {outcome}. combine_with_feedback and the margins of loop_analysis "
        "are still right. For a compensator that can be built, keep the plant's fastest poles "
        "among the observer's, or use kalman_observer."
    )


def _mistakes(model: LinearModel, law: Law) -> Iterator[tuple[Law, bool, str]]:
    """Yield the law as its designer may have meant it, and what to do if that one is stable."""
    redesign = "Design K on add_integrators(sys, outputs)."
    if law.integrated and model.D[law.integrated].any():
        yield (
            law,
            False,
            (
                "It suits integrators of C x alone, as control.lqr(..., integral_action=C) "
                f"assumes, but the measured output also has D u. {redesign}"
            ),
        )
    if law.integrated:
        yield (
            replace(law, Ki=-law.Ki),
            True,
            (
                "It suits integrators of r - y, as MATLAB's lqi has them, and these are of y - r: "
                f"change the sign of its last columns. Or: {redesign}"
            ),
        )
    if law.integrated and model.discrete and model.dt is not True:
        for sign, words in ((1, "dt"), (-1, "-dt")):
            yield (
                replace(law, Ki=sign * model.dt * law.Ki),
                True,
                (
                    "It suits integrals over time, and a digital controller keeps plain sums of "
                    f"y - r: multiply its last columns by {words}, or design K on "
                    "add_integrators(sys.sample(dt), outputs)."
                ),
            )
    yield replace(law, K=-law.K, Ki=-law.Ki), True, "Its sign looks wrong: the law is u = -K xhat."
    if model.discrete:
        yield (
            replace(law, K=law.K / 10, Ki=law.Ki / 100),
            True,
            (
                "It looks too strong for this period, as a gain for the continuous plant can be. "
                "Design it on the sampled plant, or sample faster."
            ),
        )
