import numpy as np
import pytest

from streamkf import Estimator, load
from streamkf.analysis.simulate import Simulator
from streamkf.analysis.simulated_log import dialect_of, log_columns, write_log
from streamkf.analysis.study import run_study
from streamkf.model.presets import presets
from streamkf.service.offline import read_columns

STEPS = 60


@pytest.mark.parametrize("name", presets())
def test_a_preset_filters_its_own_simulated_log(interpreted, tmp_path, name):
    config, path = load(name, {"filter.seed": 1}), tmp_path / "log.csv"
    simulated = Simulator(config).draw(STEPS)
    with path.open("w", newline="") as file:
        write_log(file, log_columns(config, simulated), dialect_of(config))
    times, values, _ = read_columns(load(config, {"sources": str(path)}))
    track = Estimator(config).run(times, values)

    assert len(track) == STEPS
    assert not track.resets.any()
    readings = np.array(list(track.measured.values())).T
    # An assumption has no reading, and levelling uses up the first one.
    is_spared = np.tile([bool(m.pseudo) for m in config.measurements.values()], (STEPS, 1))
    is_spared[0] |= np.isnan(readings[0]) & bool(config.rotations)
    np.testing.assert_allclose(readings[~is_spared], simulated.measured[0][~is_spared], rtol=1e-12)
    assert np.nansum(track.nis) / np.isfinite(readings).sum() < 2


@pytest.mark.parametrize(
    "name", ["scalar", "plane", "radar", "fall", "liftoff-laser", "pendulum-euler", "flight-full"]
)
def test_a_worked_preset_is_honest_and_beats_its_sensors(interpreted, name):
    study = run_study(load(name), 100, 40)
    assert study.verdict.word == "honest"
    assert all(filtered < raw for raw, filtered in study.sensor_rmse.values())


@pytest.mark.parametrize("name", presets())
def test_a_preset_opens_with_a_line_that_describes_it(name):
    first, second = presets()[name].read_text(encoding="utf-8").splitlines()[:2]
    assert first.startswith("# ")
    assert first.endswith(".")
    assert second in ("", "#")


def test_flight_full_follows_a_parabola_that_it_did_not_simulate(interpreted):
    from streamkf_drivers.parabola import simulate_flight

    flight = simulate_flight()
    times, values, _ = read_columns(load("flight-full", {"sources": "simulated-flight:"}))
    track = Estimator("flight-full").run(times, values)
    assert np.sqrt(np.mean((track.state["z"] - flight.z)[500:] ** 2)) < 2  # the altimeter's is 10
    assert np.sqrt(np.mean((track.state["vz"] - flight.vz)[500:] ** 2)) < 1
    assert np.median(track.state["az"][track.state["az"] < -5]) == pytest.approx(-9.81, abs=0.2)
