"""One design for two tanks in series, and a schedule of designs over their whole range."""

import control as ct
import numpy as np
from matplotlib.figure import Figure

import control_observers as co


def update(t, levels, pump, params):
    upper, lower = 0.4 * np.sqrt(np.maximum(levels, 0))
    return [pump[0] - upper, upper - lower]


signals = {"states": ["upper", "lower"], "inputs": "pump", "outputs": "level"}
tanks = ct.nlsys(update, lambda t, levels, pump, params: levels[1], **signals)


def design(level):
    a = 0.2 / np.sqrt(level)
    model = ct.ss([[-a, 0], [a, -a]], [[1], [0]], [[0, 1]], 0, **signals)
    augmented = co.add_integrators(model)
    return co.servo_controller(
        co.full_order_observer(model, [-2, -2.5]),
        ct.place(augmented.A, augmented.B, [-0.3, -0.4, -0.5]),
        integral_action=True,
        limits=(0, 4),
        operating_point=([level, level], 0.4 * np.sqrt(level)),
        dt=0.1,
    )


schedule = co.gain_schedule(design, [0.2, 20], gainsched_indices="level")
print(schedule.summary())
schedule.plot().figure.savefig("scheduled_gains.png")

time = np.arange(0, 400, 0.5)
reference = np.repeat([1, 0.4, 2, 9, 11], 160)
start = {"x0": [0.5, 0.5], "initial_estimate": [0.5, 0.5], "u0": 0.4 * np.sqrt(0.5)}
# The fixed design takes its reference as a deviation, and the schedule as an absolute value.
levels = {
    "fixed, for a level of 0.3": co.loop_response(
        tanks, design(0.3), time, reference - 0.3, **start
    ),
    "scheduled": co.loop_response(tanks, schedule, time, reference, **start),
}

figure = Figure(figsize=(7, 3.4), layout="constrained")
axes = figure.subplots()
axes.plot(time, reference, "k:", label="reference")
for label, response in levels.items():
    axes.plot(time, response.outputs["level"], label=label)
axes.set(xlabel="Time [s]", ylabel="Level")
axes.legend()
figure.savefig("scheduled_tanks.png")
