import numpy as np
import pytest

from streamkf.trust.health import Health


@pytest.mark.parametrize("sensors", [1, 6])
@pytest.mark.parametrize(
    ("misfit", "verdict"), [(1, "ok"), (5, "overconfident"), (0.1, "underconfident")]
)
def test_the_verdict_says_which_way(sensors, misfit, verdict):
    health, random = Health(), np.random.default_rng(0)
    for block in range(500):
        health.add(misfit * random.chisquare(sensors, 37), np.full(37, sensors))
        assert block < 6 or health.verdict == verdict


def test_one_spike_is_not_ill_health():
    health, nis = Health(), np.ones(500)
    nis[320] = 1e6
    health.add(nis[:350], np.ones(350))
    assert (health.verdict, health.recent > 1000) == ("ok", True)
