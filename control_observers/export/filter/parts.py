"""What the C export needs of a live filter."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...design.kalman import design_kalman
from ...estimation.kalman.setup import FilterModel
from ...estimation.live.stepper import KalmanStepper, snapshot_of
from ...model.nonlinear_plant import NonlinearModel
from ...model.plant import LinearModel
from ...numerics.dense import Array
from ...numerics.filtering.estimate import Estimate
from ...numerics.filtering.square_root import standard_deviations_from_root
from ...numerics.filtering.step import Filter
from ...numerics.filtering.transforms import SensorNoise
from ...observer.linear import Observer


class LinearParts(NamedTuple):
    """``A x + B u + c`` in the plant's own timebase, and its process noise ``Q = G QN G'``."""

    A: Array
    B: Array
    c: Array
    Q: Array
    G: Array | None  #: None if the noise is correlated with the sensors'
    steady_observer: Callable[[], Observer | None]


class FilterParts(NamedTuple):
    """A live filter as it is now."""

    model: LinearModel | NonlinearModel
    step: Filter
    noise: SensorNoise
    linear: LinearParts | None
    estimate: Estimate
    time: float
    period: float | None  #: the usual step of a continuous plant
    inputs: Array  #: those of the operating point
    reads_input: bool  #: whether they reach the sensors at once
    max_delay: float
    QN: Array
    RN: Array
    noises: tuple[str, ...]
    has_noise_states: bool  #: whether the noise is correlated between the process and the sensors
    resolutions: Array
    deviations: Array  #: of the states, after a step's noise


def filter_parts(live: KalmanStepper) -> FilterParts:
    """Return the filter as it is now."""
    setup, estimate, period, time, reads_input, max_delay = snapshot_of(live)
    if setup.has_horizon:
        raise ValueError(
            "A moving-horizon filter cannot be exported, since it needs CasADi's solvers. Use "
            "method='extended' or 'unscented' with the same bounds, which they project onto."
        )
    start = (time, estimate.mean[: len(setup.model.states)], setup.point.u)
    with np.errstate(all="ignore"):
        step = setup.step(period, *start)
        resolutions = setup.resolutions(period, *start)
        W = setup.linearised(period or 1.0, *start)[2]
    linear = None
    if setup.is_linear:
        matrices = setup.linear
        G = None if setup.has_noise_states else setup.G
        linear = LinearParts(
            matrices.A, matrices.B, matrices.drift, matrices.Q, G, lambda: _steady(setup, period)
        )
    return FilterParts(
        model=setup.model,
        step=step,
        noise=setup.sensor_noise,
        linear=linear,
        estimate=estimate,
        time=time,
        period=period,
        inputs=setup.point.u,
        reads_input=reads_input,
        max_delay=max_delay,
        QN=setup.QN,
        RN=setup.RN,
        noises=setup.noises,
        has_noise_states=setup.has_noise_states,
        resolutions=resolutions,
        deviations=standard_deviations_from_root(np.vstack([estimate.U, W])),
    )


def _steady(setup: FilterModel, period: float | None) -> Observer | None:
    """Return the observer that a linear filter settles to, if there is one."""
    model = setup.model
    noise = setup.noise
    assert isinstance(model, LinearModel)
    try:
        if period:
            noise = noise.sampled(model, period)
        model = model.sampled(period)
        return design_kalman(model, noise, "current", "Kalman", None)
    except ValueError:
        return None
