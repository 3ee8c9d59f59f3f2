"""Sweeps over plants, parameters and designs."""

from concurrent.futures import ProcessPoolExecutor

import control as ct
import numpy as np
import pytest
import two_masses

import control_observers as co

s = ct.tf("s")
SPRINGS = {"k": np.linspace(0.3, 3.5, 17)}


def test_the_design_with_more_phase_margin_fails_the_two_mass_benchmark():
    designs = {"published": two_masses.published(), "LTR": two_masses.recovered()}
    nominal = co.loop_sweep(two_masses.plant({"k": 1}), designs)
    assert nominal.points == ["published", "LTR"]
    assert [round(each.phase_margin) for each in nominal.analyses] == [25, 48]
    ranges = co.loop_sweep(two_masses.plant, designs, parameters=SPRINGS).stable_ranges
    np.testing.assert_allclose(ranges["published"], [(0.450, 3.265)], atol=1e-3)
    np.testing.assert_allclose(ranges["LTR"], [(0.650, 3.192)], atol=1e-3)


def test_each_point_is_the_analysis_of_its_plant():
    observer, K = two_masses.recovered()
    sweep = co.loop_sweep(two_masses.plant, observer, K, parameters=SPRINGS, delay=0.05)
    for point, found in zip(sweep.points, sweep.analyses):
        expected = co.loop_analysis(two_masses.plant(point), observer, K, delay=0.05)
        assert (found.stable, found.disk_margin) == (expected.stable, expected.disk_margin)
    assert sweep.worst.point == {"k": 0.3}
    frame = sweep.to_pandas()
    assert list(frame["stable"]) == list(sweep.stable)
    np.testing.assert_array_equal(frame["k"], SPRINGS["k"])


def test_several_parameters_make_a_grid():
    sweep = co.loop_sweep(
        lambda params: params["gain"] / (params["lag"] * s + 1) ** 3,
        1,
        parameters={"gain": [2, 9], "lag": [1, 2, 3]},
    )
    assert sweep.points[1] == {"gain": 2, "lag": 2}
    assert list(sweep.stable) == [True] * 3 + [False] * 3
    assert sweep.analyses[2].gain_limits[1] == pytest.approx(4)
    with pytest.raises(ValueError, match="one parameter"):
        _ = sweep.stable_ranges


def test_the_parameters_of_a_nonlinear_plant_are_swept_and_left_alone():
    pendulum = ct.nlsys(
        lambda t, x, u, params: [x[1], u[0] - params["g"] * np.sin(x[0])],
        lambda t, x, u, params: x[0],
        states=2, inputs=1, outputs=1, params={"g": 1.0},
    )  # fmt: skip
    lead = 4 * (s + 1) / (0.1 * s + 1)
    upright = ([np.pi, 0], 0)
    sweep = co.loop_sweep(pendulum, lead, parameters={"g": [1, 3, 5]}, operating_point=upright)
    np.testing.assert_allclose(sweep.stable_ranges, [(1, 4)], rtol=1e-5)
    assert pendulum.params == {"g": 1.0}
    with pytest.raises(ValueError, match="gravity"):
        co.loop_sweep(pendulum, lead, parameters={"gravity": [1, 3]}, operating_point=upright)


def test_a_dict_may_hold_a_model_and_a_measured_response():
    model = 4 / (s + 1) ** 3
    plants = {"model": model, "measured": ct.frd(1.5 * model, np.geomspace(0.01, 100, 300))}
    sweep = co.loop_sweep(plants, 1)
    assert sweep.worst.point == "measured"
    assert sweep.worst.gain_limits[1] == pytest.approx(8 / 6, rel=1e-3)


def test_a_plant_that_fails_to_build_names_its_point():
    with pytest.raises(ValueError, match="lag = 0"):
        co.loop_sweep(lambda p: ct.tf(1 / p["lag"], [1, 1]), 1, parameters={"lag": [1, 0]})


def test_a_process_pool_gives_the_same_table():
    design = two_masses.recovered()
    alone = co.loop_sweep(two_masses.plant, *design, parameters=SPRINGS)
    with ProcessPoolExecutor(2) as pool:
        for workers in (pool.map, 2):
            shared = co.loop_sweep(
                lambda params: two_masses.plant(params),
                *design,
                parameters=SPRINGS,
                workers=workers,
            )
            assert str(shared) == str(alone)
    assert shared.analyses[5].sensitivity(1j) == pytest.approx(alone.analyses[5].sensitivity(1j))


@pytest.mark.parametrize("kind", ["margins", "loop", "bode", "nyquist", "gang_of_four"])
def test_every_plot_of_a_sweep_draws_its_loops(kind):
    sweep = co.loop_sweep(two_masses.plant, two_masses.published(), parameters=SPRINGS)
    assert len(sweep.plot(kind).axes.flat[0].lines) >= 17


def test_plots_obey_the_defaults_of_python_control():
    analysis = co.loop_analysis(4 / (s + 1) ** 3, 1)
    omega = np.array([0.5, 1.0, 2.0])
    L = 4 / (1j * omega + 1) ** 3
    changed = {"freqplot.dB": True, "freqplot.Hz": True, "freqplot.deg": False}
    with ct.config.defaults(changed):
        gain, phase = (axes.lines[0] for axes in analysis.plot("bode", omega=omega).axes.flat)
        plain = analysis.plot("bode", omega=omega, dB=False, Hz=False).axes.flat[0].lines[0]
    np.testing.assert_allclose(gain.get_xdata(), omega / (2 * np.pi))
    np.testing.assert_allclose(gain.get_ydata(), 20 * np.log10(abs(L)))
    np.testing.assert_allclose(phase.get_ydata(), -3 * np.arctan(omega))
    np.testing.assert_allclose(plain.get_xydata(), np.c_[omega, abs(L)])
