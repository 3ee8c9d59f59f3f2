"""The loop that an observer is judged against: the same law, with the state measured."""

from dataclasses import replace

import numpy as np

from ..loop.assembly import Loop
from ..loop.wiring import Wiring
from ..model.plant import LinearModel
from ..model.signals import Signals, distinct, indexed
from ..numerics.frequency.measured import MeasuredPlant
from ..observer.equations import Equations
from .linear_loop import LinearLoop

STATE_FEEDBACK = "state feedback"
WITHOUT_OBSERVER = "K alone"


def state_feedback_of(analysed: LinearLoop) -> tuple[LinearLoop, str] | None:
    """Return the loop with an observer of order zero, and its label; None if there is none.

    The sensors are kept, for the integrators and the load. Where the true plant's states are not
    known to be the model's, ``K`` is applied to the model.
    """
    loop = analysed.controller
    if not isinstance(loop, Loop):
        return None
    if loop.law.compensator is not None:
        label = WITHOUT_OBSERVER + ", no predictor" * bool(loop.law.predictor)
        return _without_observer(analysed, loop), label
    S = loop.wiring.state_map  # the model's state is S times the true plant's
    true = loop.plant
    hold = loop.hold
    delay = analysed.plant.delay if isinstance(analysed.plant, MeasuredPlant) else analysed.delay
    label = STATE_FEEDBACK
    if loop.law.predictor is not None:
        label = f"{label}, no delay"
        hold = replace(hold, whole=0, fraction=0.0)
        delay = 0
    inputs = hold.actuators
    sensors = loop.wiring.sensors
    if S is None or not loop.wiring.established or loop.wiring.unmatched(loop.model.states):
        # A discrete model has no values between its samples.
        if hold.fraction or (analysed.dt and not np.isclose(delay, round(delay))):
            return None
        true = loop.model.undisturbed()
        hold = replace(hold, period=None)
        label = f"{label} (model)"
        S = np.eye(loop.model.nstates, true.nstates)
        inputs = loop.law.actuators
        sensors = list(range(len(true.C)))
    n = true.nstates
    m = len(inputs)
    p = len(sensors)
    states = tuple(indexed("x", n))
    all_actuators = list(range(m))
    plant = LinearModel(
        true.A,
        true.B[:, inputs],
        np.vstack([true.C[sensors], np.eye(n)]),
        np.vstack([true.D[sensors][:, inputs], np.zeros((n, m))]),
        true.dt,
        true.name,
        states,
        Signals.every(loop.actuator_labels),
        Signals.every(distinct([*loop.model.sensors.labels, *states])),
    )
    model = plant.sampled(hold.period)
    # The observer has no state, and its estimate is the last n measurements: xhat = [0 I] y.
    equations = Equations.complete(
        model,
        F=np.zeros((0, 0)),
        Gy=np.zeros((0, p + n)),
        T=np.zeros((0, n)),
        M=np.zeros((n, 0)),
        N=np.eye(n, p + n, p),
    )
    wiring = Wiring(loop.wiring.dt, all_actuators, list(range(p + n)), np.eye(n))
    law = replace(loop.law, K=loop.law.K @ S, Kw=np.zeros((m, 0)), actuators=all_actuators)
    # What it tracked were positions among the outputs of another model.
    law = replace(law, tracked=[], predictor=None)
    measured = Loop(plant, model, equations, wiring, law, replace(hold, actuators=all_actuators))
    result = LinearLoop.of(measured, round(delay) if analysed.dt else delay)
    return replace(result, free=analysed.free), label


def _without_observer(analysed: LinearLoop, loop: Loop) -> LinearLoop:
    """Return the loop under a system ``K`` alone, as it was before the observer was added."""
    law = loop.law
    assert law.compensator is not None
    A, B, C, D = law.compensator.whole(law.Ki, law.integrated, law.discrete)
    from_sensors = np.eye(len(analysed.sensors))[law.compensator.sensors]
    return replace(analysed, controller=(A, B @ from_sensors, C, D @ from_sensors))
