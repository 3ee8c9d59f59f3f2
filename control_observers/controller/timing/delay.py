"""Check a dead time, and give a controller the predictor for it."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ...arguments.values import as_number
from ...errors import warn
from ...model.plant import LinearModel
from ...numerics.frequency.loci import eigenvalues_of
from ...numerics.frequency.response import Response
from ...observer.linear import Observer
from ..servo import Servo
from .predictor import Predictor

#: A delay within this fraction of a whole number of samples is that number.
WHOLE_TOLERANCE = 1e-9
#: No delay is longer than this many samples. C code counts to twice this in an int.
MOST_SAMPLES = 15_000
#: An unstable mode may grow by this factor over the delay. Beyond it, round-off rules the loop.
LARGEST_GROWTH = 1e10
#: Little margin is left at a peak sensitivity above this, which allows 14 degrees, if the delay has
#: raised it by the next factor.
LARGEST_SENSITIVITY = 4.0
RAISED = 1.5


def in_samples(seconds: float, dt: float) -> tuple[int, float]:
    """Return the whole samples of a delay, and the seconds that are left."""
    samples = seconds / float(dt)
    if samples > MOST_SAMPLES:
        raise ValueError(
            f"delay={seconds:g} is {samples:.4g} samples, too many to keep: the limit is "
            f"{MOST_SAMPLES}. Check that it is in seconds, or sample more slowly."
        )
    if abs(samples - round(samples)) <= WHOLE_TOLERANCE * samples:
        return round(samples), 0.0
    return math.floor(samples), samples % 1 * float(dt)


def with_predictor(servo: Servo, delay: Any, designed_on: Any) -> Servo:
    """Return the controller for ``delay=``. ``designed_on`` is its model before any sampling."""
    seconds = 0.0 if delay is None else as_number(delay, "delay", allow_zero=True)
    if seconds == 0:
        return servo
    model = servo.model
    law = servo.law
    if not (isinstance(servo.observer, Observer) and isinstance(model, LinearModel)):
        raise TypeError(
            "delay needs a linear observer, whose model makes the prediction. Design one on the "
            "linearised plant, and give operating_point=."
        )
    if not model.dt:
        raise ValueError(
            "A controller that compensates a delay is discrete. Give dt= too, which samples this "
            "continuous design."
        )
    whole, fraction = in_samples(seconds, model.dt)
    if fraction and designed_on.dt:
        raise ValueError(
            f"delay={seconds:g} is {seconds / model.dt:.4g} samples, and a discrete model has no "
            "values between its samples. Round it to whole samples, or give the continuous "
            "design with dt=."
        )
    if model.D[law.compared][:, law.actuators].any():
        raise ValueError(
            "With delay, an output whose error is fed back must have no feedthrough D from the "
            "actuators. Add the actuator's lag to the model."
        )
    growth = abs(np.linalg.eigvals(model.A)).max(initial=0.0)
    if growth > LARGEST_GROWTH ** (1 / (whole + 1)):
        raise ValueError(
            f"Over delay={seconds:g} an unstable mode of the model grows more than "
            f"{LARGEST_GROWTH:.0e} times, and no prediction can hold it."
        )
    predictor = Predictor.of(
        model, designed_on, law.actuators, law.integrated, seconds, whole, fraction
    )
    return replace(servo, law=replace(law, predictor=predictor))


def warn_if_little_margin_is_left(servo: Servo) -> None:
    """Warn if a predictor, which keeps the poles, leaves the loop too sensitive to be of use."""
    predictor = servo.law.predictor
    if predictor is None:
        return
    try:
        peak = _peak_sensitivity(servo)
        undelayed = _peak_sensitivity(replace(servo, law=replace(servo.law, predictor=None)))
    except ValueError:  # a function K may have no slope at the operating point
        return
    if peak > max(LARGEST_SENSITIVITY, RAISED * undelayed):
        warn(
            f"With delay={predictor.delay:g} little margin is left: the peak sensitivity is "
            f"{peak:.3g}, and {undelayed:.3g} without the delay. A predictor keeps the poles, but "
            "a small error of the model or of the delay can make this loop unstable. See "
            "loop_analysis, and slow the design or shorten the delay."
        )


def _peak_sensitivity(servo: Servo) -> float:
    """Return the largest eigenvalue of ``S``, on the observer's model with the law's own delay."""
    law = servo.linear_law
    predictor = law.predictor
    model = servo.linear_model
    whole, kept = (predictor.whole, predictor.kept) if predictor else (0, 0)
    frequencies = np.union1d(
        np.geomspace(1e-5, math.pi, 600), np.linspace(0, math.pi, 2 * kept)[1:]
    )
    lag = -1j * frequencies[:, None, None]
    B = model.B[:, law.actuators]
    D = model.D[:, law.actuators]
    P = Response(model.A, B, model.C, D, True).along(frequencies) * np.exp(kept * lag)
    if predictor and kept > whole:
        late = Response(model.A, predictor.B_late, model.C, 0 * D, True).along(frequencies)
        P = P + late * (np.exp(whole * lag) - np.exp(kept * lag))
    L = servo.maps.compensator_along(frequencies) @ P
    return float(1 / abs(1 + eigenvalues_of(L)).min())
