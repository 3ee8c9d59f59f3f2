"""What a release stored in format 2 opens whole. The expected values are worked by hand.

The linear plant is ``x' = 0.5 x + u + load``, ``y = x``. The nonlinear one is `cubic`, with drag 2.
"""

import pickle
from pathlib import Path

import numpy as np
import pytest
from cases import arbitrary_readings, assert_close


@pytest.fixture
def stored():
    return pickle.loads((Path(__file__).parent / "stored" / "format-2.pickle").read_bytes())


def test_observer(stored):
    """Its gain is 0.25, and it is not given the load."""
    observer = stored["observer"]
    assert (observer.input_labels, observer.dt) == (["meter", "force"], 0.1)
    assert_close(np.hstack([observer.A, observer.B]), [[0.25, 0.25, 1]])


def test_controllers(stored):
    """``u = 2 r - 0.3 xhat - 0.1 xi``; the second is limited to 1 either way."""
    stepper = stored["linear controller"].stepper(4)
    assert_close(stepper.step(3, 2), [6 - 1.2])
    assert_close(stepper.step(3, 2), [6 - 0.3 * (1 + 0.5 + 4.8) + 0.1])
    limited = stored["limited controller"]
    assert limited.output_labels == ["force"]
    assert_close([limited.stepper().step(r, 0)[0] for r in (-3, 0.25, 3)], [-1, 0.5, 1])


def test_live_filter(stored):
    """QN and RN are 1 and the gate is 4. From an unknown start it read 2, then predicted."""
    live = stored["live filter"]
    assert_close([live.estimate[0], live.covariance[0, 0]], [1, 1.25])
    assert_close(live.correct(100), [1])
    assert_close(live.correct({"meter": 3.25}), [2.25])


def test_nonlinear_observer_and_filter(stored):
    """The state and its sensor are angles. The gain is 5; the filter is at 3, with P and RN 1."""
    gap = 2 * np.pi - 6
    assert_close(stored["nonlinear observer"].dynamics(0, [3], [-3, 0]), [-54 + 5 * gap])
    assert_close(np.exp(1j * stored["live extended filter"].correct(-3)), [-1])


# Each object in this file comes with what the release that stored it gave for the next samples.
RUNS = pickle.loads((Path(__file__).parent / "stored" / "format-2-runs.pickle").read_bytes())


def opened(stored_bytes, again):
    """Open a stored object, and if asked store it with this release and open that."""
    found = pickle.loads(stored_bytes)
    return pickle.loads(pickle.dumps(found)) if again else found


@arbitrary_readings
@pytest.mark.filterwarnings("ignore:The gate left out")
@pytest.mark.parametrize("name", RUNS["filters"])
@pytest.mark.parametrize("again", [False, True])
def test_live_filter_goes_on_as_its_release_did(name, again, path):
    stored_bytes, samples = RUNS["filters"][name]
    live = opened(stored_bytes, again)
    for sample in samples:
        assert_close(live.correct(sample["y"], sample["u"]), sample["estimate"], 1e-6)
        assert_close(live.covariance, sample["covariance"], 1e-6)
        assert live.rejected.tolist() == sample["rejected"]
        live.predict(sample["u"], 0.1)


@pytest.mark.parametrize("name", RUNS["controllers"])
@pytest.mark.parametrize("again", [False, True])
def test_controller_goes_on_as_its_release_did(name, again):
    stored_bytes, samples = RUNS["controllers"][name]
    stepper = opened(stored_bytes, again).stepper()
    for sample in samples:
        assert_close(stepper.step(sample["r"], sample["y"], sample["inputs"]), sample["u"], 1e-7)


# The same from format 3 on: a stepper is stored in the middle of its run.
LATER_RUNS = {
    f"{name}, format {number}": run
    for number in (3, 4)
    for name, run in pickle.loads(
        (Path(__file__).parent / "stored" / f"format-{number}-runs.pickle").read_bytes()
    ).items()
}


@arbitrary_readings
@pytest.mark.parametrize("name", LATER_RUNS)
@pytest.mark.parametrize("again", [False, True])
def test_object_of_a_later_format_goes_on_as_its_release_did(name, again):
    stored_bytes, calls = LATER_RUNS[name]
    stepper = opened(stored_bytes, again)
    stepper = stepper.stepper() if hasattr(stepper, "stepper") else stepper
    for method, arguments, options, expected in calls:
        found = getattr(stepper, method)(*arguments, **options)
        assert found is None if expected is None else np.allclose(found, expected, 1e-6, 1e-9)
