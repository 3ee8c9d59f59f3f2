"""Plants whose dynamics change with a variable, and designs for them."""

import control as ct
import numpy as np

import control_observers as co

# The benchmark bicycle of Meijaard, Papadopoulos, Ruina and Schwab (2007).
M = np.array([[80.81722, 2.31941332208709], [2.31941332208709, 0.29784188199686]])
C1 = np.array([[0, 33.86641391492494], [-0.85035641456978, 1.68540397397560]])
K0 = np.array([[-80.95, -2.59951685249872], [-2.59951685249872, -0.80329488458618]])
K2 = np.array([[0, 76.59734589573222], [0, 2.65431523794604]])


def bicycle(v):
    accelerations = -np.linalg.solve(M, np.hstack([9.81 * K0 + v * v * K2, v * C1]))
    B = np.vstack([np.zeros((2, 1)), np.linalg.solve(M, [[0], [1]])])
    return ct.ss(np.vstack([np.eye(4)[2:], accelerations]), B, np.eye(4)[1:3], 0)


def rider(v):
    plant = bicycle(v)
    return co.servo_controller(co.kalman_observer(plant, 1, 1e-3), ct.lqr(plant, np.eye(4), 1)[0])


def tank_rates(t, x, u, params):
    upper, lower = 0.4 * np.sqrt(np.maximum(x, 0))
    return [u[0] - upper, upper - lower]


TANKS = ct.nlsys(
    tank_rates,
    lambda t, x, u, params: x[1],
    states=["upper", "lower"],
    inputs="pump",
    outputs="level",
)


def tank_design(level, dt=None, law="integral", **options):
    a = 0.2 / np.sqrt(level)
    model = ct.ss([[-a, 0], [a, -a]], [[1], [0]], [[0, 1]], 0, states=TANKS.state_labels)
    model.update_names(inputs="pump", outputs="level")
    observer = co.full_order_observer(model, [-2, -2.5])
    if law == "integral":
        augmented = co.add_integrators(model)
        K = ct.place(augmented.A, augmented.B, [-0.3, -0.4, -0.5])
        options["integral_action"] = True
    elif law == "pid":
        s = ct.tf("s")
        K = 2 * a + 0.6 * a * a / s + s / (0.3 * s / np.sqrt(a) + 1)
    else:
        K = ct.place(model.A, model.B, [-0.5, -0.6])
        options["tracked"] = "level" if law == "unit" else None
    point = ([level, level], 0.4 * np.sqrt(level))
    return co.servo_controller(observer, K, operating_point=point, dt=dt, **options)


def car(v):
    A = [[0, v], [0, -1]]
    return ct.ss(A, [[0], [v / 3]], [[1, 0]], 0, states=["offset", "heading"], inputs="steer")


def driver(v, dt=0.02, **options):
    model = car(v)
    K = ct.lqr(co.add_integrators(model), np.eye(3), 10)[0]
    observer = co.kalman_observer(model, 1, 1e-3)
    return co.servo_controller(observer, K, integral_action=True, dt=dt, **options)
