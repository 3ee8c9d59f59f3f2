"""Digital redesign: the sampled law that applies the mean of the continuous law's input.

Over one sample the continuous loop moves as ``exp(Ac t)``, with ``Ac = A - B K``. So its input has
the mean ``-Kd x``, with (Kuo, Digital Control Systems, 1980)::

    Kd = K (Ac dt)^-1 (exp(Ac dt) - I)

The integrators and the reference are taken as more states, so every steady state is kept.
"""

import numpy as np

from ...errors import warn
from ...numerics.dense import Array, eigenvalues
from ...numerics.sampling import held_input_maps
from ..matrices import law_on_columns, unit_signals
from ..nominal import state_feedback_loop
from ..servo import Servo
from ..step import Sample

#: Sampling has lost a loop whose slowest mode decays at less than this share of the design's rate.
LEAST_DECAY_SHARE = 0.25
#: A mode that decays by less than this in a sample was left on the boundary by the design.
NO_DECAY = 1e-7


def redesigned(servo: Servo, dt: float) -> tuple[Array, Array]:
    """Return ``[K, Ki]`` and ``Kf`` for a period, with integrators that are sums."""
    law = servo.law
    model = servo.linear_model
    n = law.own_K.shape[1]
    step = law_on_columns(model, law)
    x, xi, r = unit_signals(n, law.order, law.Kf.shape[1])
    xhat = np.eye(model.nstates, n) @ x
    w = np.zeros((len(law.undriven), x.shape[1]))
    sample = Sample(0.0, r, model.C @ xhat, w, {})
    u = step.unsaturated(sample, xhat, xi)
    inputs = law.inputs(u, w)
    error = step.error(sample._replace(y=sample.y + model.D @ inputs), xhat, xi)
    Ac = np.vstack([(model.A @ xhat + model.B @ inputs)[:n], error, 0 * r])
    mean = u @ held_input_maps(Ac, np.eye(len(Ac)), np.array([dt]))[1][0] / dt
    return -mean @ np.hstack([x.T, dt * xi.T]), mean @ r.T


def warn_if_sampling_loses_the_loop(continuous: Servo, sampled: Servo) -> None:
    """Warn if the sampled law is unstable, or nearly so, where the continuous one is not."""
    dt = float(sampled.model.dt)
    poles = eigenvalues(state_feedback_loop(continuous.linear_model, continuous.law)[0])
    designed = -poles.real.max() * dt
    radius = abs(eigenvalues(state_feedback_loop(sampled.linear_model, sampled.law)[0])).max()
    if radius > np.exp(-LEAST_DECAY_SHARE * min(designed, 1.0)) + NO_DECAY and designed > -NO_DECAY:
        outcome = "is unstable" if radius > 1 else "has lost most of its damping"
        warn(
            f"dt={dt:g} is too long for this design: on the observer's own model the sampled loop "
            f"{outcome}, with a pole of radius {radius:.4g}. Sample faster, or design it for the "
            "sampled plant."
        )
