import re
from itertools import islice

import numpy as np
import pytest
from pytest import approx
from scipy.spatial.transform import Rotation

from streamkf.kit import conversion
from streamkf_drivers.imu import ROUND, degrees_apart, ideal_imu, simulate_imu
from streamkf_drivers.serial.simulated_imu import IMU_ENCODERS, imu_messages
from tests.drivers.decoders.streams import Bench
from tests.support import free_endpoint


def test_the_ideal_readings_add_up_to_the_truth():
    step = 0.005
    time = np.arange(0, ROUND, step)
    attitude, readings = ideal_imu(time)
    truth = Rotation.from_matrix(attitude)
    turns = (truth[:-1].inv() * truth[1:]).as_rotvec(degrees=True)
    assert np.abs(turns / step - (readings[1:, 3:6] + readings[:-1, 3:6]) / 2).max() < 0.5
    assert (truth.apply(readings[:, :3]).mean(axis=0)) == approx([0, 0, 1], abs=1e-4)
    assert np.abs(truth.apply(readings[:, 6:])[time < 45] - [0, 20, -44]).max() < 1e-9
    assert attitude[:, 2, 2].min() < -0.99  # upside down
    assert attitude[-1] == approx(attitude[0])


def test_an_error_is_split_into_tilt_and_heading():
    truth = Rotation.from_rotvec(2 * [[1, -2, 0.5]])
    estimates = Rotation.from_rotvec([[3, 4, 0], [0, 0, -20]], degrees=True) * truth
    tilt, heading = degrees_apart(truth.as_matrix(), np.roll(estimates.as_quat(), 1, axis=1))
    assert (*tilt, *heading) == approx((5, 0, 0, 20), abs=1e-9)


@pytest.mark.parametrize("protocol", IMU_ENCODERS)
def test_the_boards_bytes_decode_to_the_simulated_readings(protocol):
    bench, sent = Bench(), simulate_imu().readings[1100:1200]
    samples = bench.decode(*islice(imu_messages(protocol), 1100, 1200))
    assert np.diff([time for time, _ in samples]) == approx(0.01, abs=1e-6)
    for i, (sensor, unit) in enumerate((("a", "g"), ("g", "deg/s"), ("m", "uT"))):
        got = np.array([[values[sensor + axis] for axis in "xyz"] for _, values in samples])
        stated = bench.units.get(f"{sensor}x")
        factor = conversion(stated, unit)[0] if stated else 0.013
        expected = sent[:, 3 * i : 3 * i + 3]
        assert np.abs(factor * got - expected).max() < 1e-3 * np.abs(expected).max()


def test_the_demo_says_how_far_it_was_from_the_truth(cli, interpreted):
    said = cli("demo", "attitude", "--no-view", "--speed", "max", "--publish", free_endpoint())
    tilt, heading = map(float, re.findall(r"by ([\d.]+) deg RMS", said.stderr))
    assert 0 < tilt < 2
    assert 0 < heading < 3
