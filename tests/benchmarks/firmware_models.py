"""Discrete navigation models. Their functions take NumPy's numbers or CasADi's symbols."""

from collections.abc import Callable
from typing import NamedTuple

import control as ct
import numpy as np
from scipy import linalg

import control_observers as co


class Navigation(NamedTuple):
    """``update`` and ``output`` take ``x``, ``u``, and the library that has sin, cos and sqrt."""

    update: Callable
    output: Callable
    x0: list
    u: list
    QN: np.ndarray
    RN: np.ndarray
    P0: float

    def live_filter(self):
        plant = ct.nlsys(
            lambda t, x, u, params: np.array(self.update(x, u, np)),
            lambda t, x, u, params: np.array(self.output(x, u, np)),
            states=len(self.x0),
            inputs=len(self.u),
            outputs=len(self.RN),
            dt=1,
        )
        G = np.eye(len(self.x0))
        return co.kalman_stepper(plant, self.QN, self.RN, G=G, P0=self.P0, initial_estimate=self.x0)

    def samples(self, count):
        """Return ``(y, u)`` along the track that the model takes from ``x0``."""
        rng = np.random.default_rng(0)
        x = self.x0
        samples = []
        for _ in range(count):
            y = rng.normal(self.output(x, self.u, np), np.sqrt(self.RN.diagonal()))
            samples.append((y, self.u))
            x = self.update(x, self.u, np)
        return samples


def euler_step(x, rates, dt):
    """Advance the first states by their rates, and keep the rest."""
    return [entry + dt * rate for entry, rate in zip(x, rates)] + list(x[len(rates) :])


def drive(x, u, library):
    _, _, heading, speed = x
    acceleration, turn_rate = u
    velocity = [speed * library.cos(heading), speed * library.sin(heading)]
    return euler_step(x, [*velocity, turn_rate, acceleration], 0.1)


def turn(x, u, library):
    """A unit quaternion, turned by three gyros whose biases are the last states."""
    q0, q1, q2, q3 = x[:4]
    roll, pitch, yaw = (0.005 * (rate - bias) for rate, bias in zip(u, x[4:]))
    quaternion = [
        q0 - q1 * roll - q2 * pitch - q3 * yaw,
        q1 + q0 * roll + q2 * yaw - q3 * pitch,
        q2 + q0 * pitch - q1 * yaw + q3 * roll,
        q3 + q0 * yaw + q1 * pitch - q2 * roll,
    ]
    norm = library.sqrt(sum(entry * entry for entry in quaternion))
    return [*(entry / norm for entry in quaternion), *x[4:]]


def gravity_and_field(x, u, library):
    """The directions of gravity and of a magnetic field that dips, as the body sees them."""
    q0, q1, q2, q3 = x[:4]
    north = [
        q0 * q0 + q1 * q1 - q2 * q2 - q3 * q3,
        2 * (q1 * q2 - q0 * q3),
        2 * (q1 * q3 + q0 * q2),
    ]
    down = [2 * (q1 * q3 - q0 * q2), 2 * (q2 * q3 + q0 * q1), q0 * q0 - q1 * q1 - q2 * q2 + q3 * q3]
    return [*down, *(0.6 * north[i] + 0.8 * down[i] for i in range(3))]


def coast(x, u, library):
    """Three positions and a clock's offset, each followed by its rate."""
    return [entry for i in range(0, 8, 2) for entry in (x[i] + x[i + 1], x[i + 1])]


def pseudoranges(x, u, library):
    """The inputs are the positions of four satellites."""
    ranges = []
    for first in range(0, 12, 3):
        offsets = [position - u[first + axis] for axis, position in enumerate(x[0:6:2])]
        ranges.append(library.sqrt(sum(offset**2 for offset in offsets)) + x[6])
    return ranges


def strapdown(x, u, library):
    """Position, velocity and Euler angles, from accelerometers and gyros that have biases."""
    sin = [library.sin(angle) for angle in x[6:9]]
    cos = [library.cos(angle) for angle in x[6:9]]
    ax, ay, az, p, q, r = (reading - bias for reading, bias in zip(u, x[9:]))

    def rotated(axis, first, second):
        return cos[axis] * first - sin[axis] * second, sin[axis] * first + cos[axis] * second

    ay, az = rotated(0, ay, az)
    az, ax = rotated(1, az, ax)
    ax, ay = rotated(2, ax, ay)
    pitch_rate, level_rate = rotated(0, q, r)
    yaw_rate = level_rate / cos[1]
    angle_rates = [p + sin[1] * yaw_rate, pitch_rate, yaw_rate]
    return euler_step(x, [*x[3:6], ax, ay, az + 9.81, *angle_rates], 0.01)


#: The noise of a position and its rate over one second, for a white acceleration.
WHITE_ACCELERATION = np.array([[1 / 3, 1 / 2], [1 / 2, 1]])
CLOCK_NOISE = 0.01 * WHITE_ACCELERATION + np.diag([36, 0])
SATELLITES = [[-11.6, 14.1, 18.8], [-20.9, 1.8, 16.5], [-14.4, 8.7, 20.7], [7.5, 13, 21.9]]

NAVIGATION = {
    "vehicle": Navigation(
        update=drive,
        output=lambda x, u, library: x[:2],
        x0=[0, 0, 0.3, 5],
        u=[0.1, 0.2],
        QN=np.diag([1e-3, 1e-3, 1e-4, 1e-2]),
        RN=0.25 * np.eye(2),
        P0=1,
    ),
    "attitude": Navigation(
        update=turn,
        output=gravity_and_field,
        x0=[0.9, 0.1, 0.3, 0.3, 0, 0, 0],
        u=[0.3, -0.2, 0.5],
        QN=np.diag(np.repeat([1e-7, 1e-10], [4, 3])),
        RN=1e-3 * np.eye(6),
        P0=1e-2,
    ),
    "satellite ranging": Navigation(
        update=coast,
        output=pseudoranges,
        x0=[-2.17e6, 0, 4.39e6, 0, 4.08e6, 0, 3.58e6, 45],
        u=list(1e6 * np.ravel(SATELLITES)),
        QN=linalg.block_diag(*[25 * WHITE_ACCELERATION] * 3, CLOCK_NOISE),
        RN=36 * np.eye(4),
        P0=10,
    ),
    "inertial navigation": Navigation(
        update=strapdown,
        output=lambda x, u, library: x[:6],
        x0=[0, 0, 0, 1, 0, 0, 0.1, 0.2, 0.3, 0, 0, 0, 0, 0, 0],
        u=[0.5, -0.3, -9.7, 0.02, 0.01, 0.1],
        QN=np.diag(np.repeat([1e-6, 1e-4, 1e-7, 1e-9, 1e-11], 3)),
        RN=np.diag(np.repeat([1, 0.01], 3)),
        P0=1e-2,
    ),
}
