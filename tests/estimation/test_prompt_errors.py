"""What would take hours is refused at once, with advice."""

import control as ct
import numpy as np
import pytest

import control_observers as co


def test_time_stamp_given_as_dt():
    live = co.kalman_stepper(ct.ss(0.9, 1, 1, 0, 0.01), 1, 1, P0=1)
    with pytest.raises(ValueError, match="not a time stamp"):
        live.predict(0, dt=1.7e9)
    assert live.time == 0


@pytest.mark.parametrize("P0", [1e-6, 1e-2])
def test_axis_held_by_coulomb_friction(P0):
    calls = []

    def axis(switch):
        def update(t, x, u, params):
            calls.append(t)
            return [x[1], (u[0] - 200 * x[1] - 20 * switch(x[1])) / 95]

        plant = ct.nlsys(update, lambda t, x, u, params: x[0], states=2, inputs=1, outputs=1)
        return co.kalman_response(plant, [0, 0.01, 0.02], [0, 0, 0], 5, QN=0.01, RN=1e-10, P0=P0)

    with pytest.raises(ValueError, match=r"Coulomb friction.*np\.tanh"):
        axis(np.sign)
    assert len(calls) < 300_000  # the whole budget of steps takes over a million
    # The advice serves: the axis creeps at the speed where the friction balances the force.
    speed = np.asarray(axis(lambda v: np.tanh(v / 1e-4)).outputs)[1, -1]
    assert speed == pytest.approx(1e-4 * np.arctanh(5 / 20), rel=0.05)
