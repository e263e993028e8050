from datetime import timedelta

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from streamkf import Estimator, InputError
from tests import models
from tests.estimation.kinds import CASES, each_case, messages

pytestmark = pytest.mark.usefixtures("interpreted")

GLIDE = {
    "states": {"p": {"std": 10}, "v": {"std": 10, "noise": 1}},
    "derivatives": {"p": "v"},
    "measurements": {"z": {"equals": "p", "std": 0.1}},
}


def test_it_is_the_closed_form_and_leaves_every_reading_in_use():
    estimator = Estimator(GLIDE)
    for k in range(50):
        now, ahead = estimator.step(k / 10, {"z": k / 5}), estimator.forecast(k / 10 + 0.5)
    F, Q = np.array([[1, 0.5], [0, 1]]), np.array([[0.5**3 / 3, 0.125], [0.125, 0.5]])
    assert estimator.dropped == {}
    assert (ahead.timestamp, ahead.mode, ahead.seq, ahead.nis) == (5.4, "coast", 49, None)
    assert ahead.state == pytest.approx({"p": 10.8, "v": 2})
    assert ahead.covariance == pytest.approx(F @ now.covariance @ F.T + Q)
    assert estimator.forecast(4.9).state == now.state
    assert estimator.forecast(timedelta(seconds=5.4)).state == ahead.state


@each_case
def test_it_is_what_an_empty_sample_would_give_and_changes_no_bit(config, samples):
    asked, plain, seen = Estimator(config), Estimator(config), []
    for sample in samples[:70]:
        seen.append(asked.step(*sample).to_message())
        ahead = asked.forecast(seen[-1]["timestamp"] + 0.3)
    assert seen == messages(plain, samples[:70])
    coasted = plain.step(ahead.timestamp, {})
    assert (ahead.state, ahead.regime) == (coasted.state, coasted.regime)
    assert (ahead.covariance == coasted.covariance).all()


def test_a_period_counts_whole_steps():
    doubling = {"states": {"x": {"initial": 1, "std": 1}}, "next": {"x": "2 * x"}}
    estimator = Estimator(models.walk(period=1) | doubling)
    estimator.step(0, {})
    assert [estimator.forecast(t).state["x"] for t in (0.4, 1, 2.9)] == [1, 2, 8]


def test_a_rotation_turns_on_at_the_held_rate():
    estimator = Estimator(models.body(start=(0.3, 0, 0)))
    estimator.step(0, {"gyro_x": 0, "gyro_y": 0.5, "gyro_z": 1})
    turned = Rotation.from_rotvec([0.3, 0, 0]) * Rotation.from_rotvec([0, 1, 2])
    assert list(estimator.forecast(2).state.values())[:3] == pytest.approx(turned.as_rotvec())


def test_it_makes_a_new_regimes_jump_and_shows_no_event():
    estimator, samples = Estimator(models.switched()), CASES["regimes"][1]
    kicked = next(e for sample in samples if (e := estimator.step(*sample)).events)
    ahead = estimator.forecast(kicked.timestamp + 0.1)
    assert (ahead.regime, ahead.events) == ("rough", [])
    assert ahead.state["v"] == pytest.approx(-kicked.state["v"] / 2 * np.exp(-0.2))


@pytest.mark.parametrize(
    ("time", "words"),
    [
        (0.5, "or later"),
        (np.nan, "or later"),
        (np.inf, "or later"),
        (None, "or later"),
        (12, "max_gap"),
        ("soon", "expected a number"),
        ([2, 3], "expected a number"),
    ],
)
def test_a_time_that_has_no_forecast(time, words):
    estimator = Estimator(models.walk(max_gap=10))
    with pytest.raises(InputError, match="nothing to forecast from yet"):
        estimator.forecast(1)
    estimator.step(1, {"y": 1})
    with pytest.raises(InputError, match=words):
        estimator.forecast(time)
