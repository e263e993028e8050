from itertools import islice

import numpy as np
import pytest
from pytest import approx

import streamkf
from streamkf.service.offline import read_columns
from streamkf_drivers.serial.simulated import ENCODERS, aircraft_feed, fly_rocket
from tests.drivers.decoders.streams import Bench

pytestmark = pytest.mark.usefixtures("interpreted")


@pytest.mark.parametrize("protocol", ENCODERS)
def test_the_rocket_preset_follows_the_simulated_board_unaided(tmp_path, protocol):
    flight = list(islice(fly_rocket(), 1500))
    (path := tmp_path / "capture").write_bytes(b"".join(map(ENCODERS[protocol], flight)))
    config = streamkf.load("rocket", {"sources": [f"serial:{path}"]})
    times, values, feed = read_columns(config)
    assert not feed.sources[0].counters
    inertial = {"nmea": set(), "mavlink": {"accel", "gx", "gy", "gz"}}.get(protocol, {"accel"})
    assert feed.channels.found() == {"pressure"} | inertial
    track = streamkf.Estimator(config).run(times, values)
    apogee = np.convolve([sensors.altitude for sensors in flight], np.ones(50) / 50).max()
    assert np.nanmax(track.states[:, 0]) == approx(apogee, abs=3)


def test_the_simulated_rocket_lands_gently_and_flies_again():
    flight = list(islice(fly_rocket(), 6000))
    load = np.array([sensors.az for sensors in flight])
    assert np.count_nonzero(np.diff(load > 4.5)) == 4  # two burns
    # What the accelerometer feels adds up to no speed at the second launch.
    relaunch = np.flatnonzero(np.diff(load > 4.5))[2]
    assert np.sum(load[:relaunch] - 1) * 0.098 == approx(0, abs=2)


def test_the_feed_preset_is_honest_on_the_simulated_feed():
    config = streamkf.load("zero-g-feed")
    receiver, estimator = Bench(**config.model_extra["udp"]).receiver, streamkf.Estimator(config)
    samples = [s for data in islice(aircraft_feed(), 900) for s in receiver.feed_datagram(data, 0)]
    estimates = [
        estimator.step(time, {axis: values[f"{axis} (g)"] for axis in ("jx", "jy", "jz")})
        for time, values in samples
    ]
    assert len(estimates) == 900
    assert 0.5 < np.mean([estimate.nis for estimate in estimates]) / 3 < 1.5
    assert sum(estimate.state["nz"] < 0.1 for estimate in estimates) / 10 == approx(22, abs=1)
