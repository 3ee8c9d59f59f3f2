"""Whether a linear model may have been made at another point of a nonlinear plant than zero."""

import numpy as np

from ..model.likeness import (
    comparison_points,
    jacobian_change,
    mismatch,
    probed,
    responses,
    shared_block,
    unsampled,
)
from ..model.nonlinear_plant import NonlinearModel
from ..model.plant import LinearModel
from .wiring import Wiring, wired

#: A model that is this near the linearisation, as a fraction, is that linearisation, rounded.
SAME_MODEL = 5e-3
#: A model made this near zero was made at zero: `control.linearize` takes one-sided steps of 1e-6.
NEAR_ZERO = 1e-4


def may_be_elsewhere(
    plant: NonlinearModel, at_zero: LinearModel, model: LinearModel, wiring: Wiring
) -> bool:
    """Tell whether the model differs from ``at_zero`` in a way that another point could explain."""
    true = wired(at_zero, wiring)
    model = model.undisturbed()
    points = comparison_points(model)
    sampled = true.sampled(None if true.dt or not wiring.dt else wiring.dt)
    if mismatch(responses(sampled, points)[1], responses(model, points)[1], axis=2) < SAME_MODEL:
        return False

    jacobian = shared_block(true)
    changes = [jacobian_change(jacobian, shared_block(wired(p, wiring))) for p in probed(plant)]
    if not changes:
        return True
    varies = np.any(changes, axis=0)
    if wiring.state_map is None or not wiring.linearised(at_zero).established:
        return bool(varies.any())
    in_model, in_true = np.nonzero(wiring.state_map[: model.nstates])
    rows, columns = (np.r_[in_true, true.nstates : size] for size in jacobian.shape)
    shared = np.ix_(rows, columns)
    if varies.sum() > varies[shared].sum() or len(in_model) < model.nstates:
        return bool(varies.any())  # the entries to compare are not in both plants

    # Sampling spreads a change in one entry over all of them.
    designed = shared_block(model if true.dt else unsampled(model), in_model)
    gap = jacobian_change(jacobian[shared], designed)
    tolerance = SAME_MODEL * abs(designed)
    for near in probed(plant, [NEAR_ZERO]):
        tolerance = tolerance + abs(shared_block(wired(near, wiring)) - jacobian)[shared]
    # An entry explains the gap only if it moves towards the model's value somewhere.
    moves_towards = np.any([change[shared] * gap > 0 for change in changes], axis=0)
    return bool((moves_towards & (abs(gap) > tolerance)).any())
