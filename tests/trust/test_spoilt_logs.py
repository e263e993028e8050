"""A confident wrong answer is the worst fault: spoil good logs, and look for one."""

import numpy as np
import pytest

from streamkf import InputError
from tests.trust.logs import MAKERS, SPOILERS, faults, filtered, spoil

pytestmark = pytest.mark.trial
each_preset = pytest.mark.parametrize("preset", MAKERS)
# A model of its own: another test may have built the preset with no compiler, which is far slower.
NATIVE = {"filter.seed": 99}


@each_preset
def test_no_spoilt_log_is_both_wrong_and_good(preset, tmp_path):
    """36 logs of each of seven presets."""
    mended = flagged = 0
    for seed, how in enumerate(4 * SPOILERS):
        log = MAKERS[preset](random := np.random.default_rng([100, seed]))
        column = spoil(log, how, random)
        try:
            track, status = filtered(preset, log.write(tmp_path / "log.csv"), **NATIVE)
        except InputError:
            continue
        is_wrong, is_good = bool(faults(log, track)), status["verdict"] == "good"
        assert not (is_wrong and is_good), (seed, how, column)
        mended, flagged = mended + is_good, flagged + is_wrong
    assert mended >= 5 and flagged >= 2


def test_few_unspoilt_logs_are_doubted(tmp_path):
    verdicts = []
    for preset, make in MAKERS.items():
        for seed in range(10):
            log = make(np.random.default_rng([200, seed]))
            track, status = filtered(preset, log.write(tmp_path / "log.csv"), **NATIVE)
            assert not faults(log, track), (preset, seed)
            verdicts.append(status["verdict"])
    assert verdicts.count("good") >= 0.95 * len(verdicts)


@each_preset
@pytest.mark.parametrize("pause", [0.5, 8, 300, 1e6])
def test_no_preset_runs_away_after_a_pause_in_motion(preset, pause, tmp_path):
    log = MAKERS[preset](np.random.default_rng(3))
    log.time[len(log.time) // 4 :] += pause
    track, status = filtered(preset, log.write(tmp_path / "log.csv"), **NATIVE)
    assert (status["gaps"], status["gap_seconds"]) == (1, pytest.approx(pause, abs=0.11))
    for name, truth in log.truth.items():
        values = (track.state | track.outputs)[name]
        if np.ndim(truth):
            assert np.ptp(values) < 4 * np.ptp(truth)
        else:
            assert values[-1] == pytest.approx(truth, rel=0.02)
