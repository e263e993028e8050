"""Several live sources, through the whole pipeline, on simulated boards."""

import asyncio

import numpy as np
import pytest

from streamkf import Sample, StreamkfError
from streamkf.service.feed import Feed
from streamkf.service.pipeline import Pipeline
from tests.service.rig import (
    Board,
    Kept,
    barometer,
    climb,
    imu,
    run_boards,
    sent,
    simulate,
    sorted_offline,
)

pytestmark = pytest.mark.usefixtures("interpreted")


def without(samples, start, end):
    return [sample for sample in samples if not start <= sample.time < end]


def timing_errors(kept, samples):
    """Return how far from its true time each of the barometer's samples was fused."""
    truth = {values["height"]: time for time, values in samples}
    return np.array([t - truth[row["height"]] for t, row in kept.samples if "height" in row])


def is_unbroken(kept):
    return kept.estimates[-1].resets == 0 and (np.diff(kept.stamps) >= 0).all()


def test_a_late_barometer_gives_exactly_the_sorted_offline_run():
    kept = run_boards(climb({}, {}), sent(imu(10)), sent(barometer(10), transit=0.08))
    assert kept.messages == sorted_offline(imu(10), barometer(10))
    assert max(kept.times - kept.stamps) < 0.08 + 0.04 + 0.016


def test_delay_corrects_stamps_that_are_late():
    late = sent(barometer(5), transit=0.08, clock=lambda t: round(t + 0.08, 2))
    kept = run_boards(climb({}, {"delay": 0.08}), sent(imu(5)), late)
    assert abs(timing_errors(kept, barometer(5))).max() < 1e-12
    expected = sorted_offline(imu(5), barometer(5))[-1]
    assert kept.messages[-1]["state"] == pytest.approx(expected["state"], abs=1e-9)


def test_with_late_set_nothing_waits_and_the_filter_goes_back():
    config = climb({}, {}, **{"filter.late": 0.2})
    kept = run_boards(config, sent(imu(5)), sent(barometer(5), transit=0.08))
    waits = [
        t - e.timestamp for t, e in zip(kept.times, kept.estimates, strict=True) if not e.measured
    ]
    assert max(waits[20:]) < 0.017
    expected = sorted_offline(imu(5), barometer(5))[-1]
    assert kept.messages[-1]["state"] == pytest.approx(expected["state"], abs=1e-6)
    assert not kept.statuses[-1]["dropped"]


@pytest.mark.parametrize("late", [0, 0.03])
def test_too_small_a_late_loses_nothing(late):
    config = climb({}, {}, **{"filter.late": late})
    kept = run_boards(config, sent(imu(3)), sent(barometer(3), transit=0.08))
    expected = sorted_offline(imu(3), barometer(3))[-1]
    assert kept.messages[-1]["state"] == pytest.approx(expected["state"], abs=1e-6)


def test_a_slow_source_is_waited_for_only_when_it_is_due():
    kept = run_boards(climb({}, {}), sent(imu(12)), sent(barometer(12, rate=1), transit=0.05))
    waits = (kept.times - kept.stamps)[500:1100]
    assert np.median(waits) < 0.017 and waits.max() < 0.3
    expected = sorted_offline(imu(12), barometer(12, rate=1))[-1]
    assert kept.messages[-1]["state"] == pytest.approx(expected["state"], abs=1e-6)


@pytest.mark.parametrize("speed", [10, 1000])
def test_boards_that_replay_a_flight_quickly_stay_on_their_shared_clock(speed):
    fast = [
        [(start + 0.004 * (sample.time / speed // 0.004), sample) for sample in samples]
        for start, samples in ((0, imu(40)), (0.1, barometer(40)))
    ]
    assert run_boards(climb({}, {}), *fast).messages == sorted_offline(imu(40), barometer(40))


@pytest.mark.parametrize("drift", [-0.002, 0.002])
def test_a_clock_with_its_own_offset_and_drift_is_followed(drift):
    own = sent(barometer(60), transit=0.083, clock=lambda t: 7000 + t * (1 + drift))
    kept = run_boards(climb({}, {"delay": 0.08}), sent(imu(60)), own)
    errors = timing_errors(kept, barometer(60))
    assert len(errors) > 1495 and abs(errors[100:]).max() < 0.012  # uncorrected, 0.12 at the end
    assert is_unbroken(kept) and kept.stamps[-1] < 60


def test_boards_that_were_reset_together_are_told_apart_by_their_drift(caplog):
    own = sent(barometer(50), clock=lambda t: 0.1 + t * 1.003)
    kept = run_boards(climb({}, {}), sent(imu(50)), own)
    assert abs(timing_errors(kept, barometer(50))[-250:]).max() < 0.012
    assert "board1 drifts against board0" in caplog.text and is_unbroken(kept)


def test_a_clock_can_be_declared_its_own():
    own = sent(barometer(5), clock=lambda t: t + 0.3)
    kept = run_boards(climb({}, {"clock": "own"}), sent(imu(5)), own)
    assert abs(timing_errors(kept, barometer(5))).max() < 0.016


def test_a_clock_can_be_declared_shared():
    kept = run_boards(climb({}, {"clock": "shared"}), sent(imu(6)), sent(barometer(6), transit=1.5))
    assert kept.messages == sorted_offline(imu(6), barometer(6))


def test_the_first_source_gives_the_time_base_although_it_speaks_second():
    first = sent(imu(4)[100:], clock=lambda t: t + 500)
    kept = run_boards(climb({}, {}), first, sent(barometer(4)))
    assert kept.stamps[0] == 501


@pytest.mark.parametrize("rebooting", [{0}, {1}, {0, 1}])
@pytest.mark.parametrize("new_start", [0, 1e9])
def test_a_reboot_or_a_clock_that_is_set_leaves_the_time_base_whole(rebooting, new_start):
    def clock(t):
        return t if t < 5 else t - 6 + new_start

    scripts = [
        sent(without(samples, 5, 6), clock=clock) if index in rebooting else sent(samples)
        for index, samples in enumerate((imu(10), barometer(10)))
    ]
    kept = run_boards(climb({}, {}), *scripts)
    assert is_unbroken(kept) and not kept.statuses[-1]["dropped"]
    assert abs(timing_errors(kept, barometer(10))).max() < 0.02
    assert kept.stamps[-1] == pytest.approx(9.99, abs=0.02)


@pytest.mark.parametrize("paused", [0, 1])
def test_a_clock_that_stood_still_while_unplugged_is_set_anew(paused):
    streams = [imu(14), barometer(14)]
    scripts = [sent(samples) for samples in streams]
    scripts[paused] = sent(without(streams[paused], 4, 9), clock=lambda t: t if t < 4 else t - 5)
    kept = run_boards(climb({}, {}), *scripts)
    assert is_unbroken(kept) and abs(timing_errors(kept, streams[1])).max() < 0.02
    assert 0 < kept.statuses[-1]["dropped"]["late"] < 1.2 * (100, 25)[paused]
    assert kept.stamps[-1] == pytest.approx(13.99, abs=0.02)


def test_a_silent_source_holds_the_others_up_once_and_briefly():
    quiet = without(barometer(10), 2, 7)
    kept = run_boards(climb({}, {}), sent(imu(10)), sent(quiet))
    waits = kept.times - kept.stamps
    assert waits[:700].max() < 0.6 and waits[300:690].max() < 0.017
    expected = sorted_offline(imu(10), quiet)[-1]
    assert kept.messages[-1]["state"] == pytest.approx(expected["state"], abs=1e-6)


def test_a_wild_stamp_of_one_source_harms_no_other():
    script = sent(barometer(5, rate=2))
    script[5] = (script[5][0], Sample(30.0, {"height": 0.0}))
    kept = run_boards(climb({}, {}), sent(imu(5)), script)
    assert is_unbroken(kept) and kept.statuses[-1]["dropped"] == {"wild_time": 1}


def test_one_source_failing_does_not_stop_the_others(caplog):
    kept, broken = Kept(), [*sent(barometer(1)), (1, OSError("the cable broke"))]
    with pytest.raises(StreamkfError, match=r"board1: the driver failed: OSError: .* \(rig.py:"):
        run_boards(climb({}, {}), sent(imu(3)), broken, kept=kept)
    assert kept.messages == sorted_offline(imu(3), barometer(1))
    assert "the cable broke" in kept.statuses[-1]["sources"][1]["note"]
    assert "The other sources go on without board1" in caplog.text


def test_a_source_that_has_yet_to_speak_may_have_the_absent_channel(caplog):
    kept = run_boards(climb({}, {}), sent(imu(16)), sent(barometer(16)[250:]))
    assert caplog.text.count("There is no height yet; waiting for board1") == 1
    assert sum(bool(estimate.measured) for estimate in kept.estimates) == 150


def test_samples_that_wait_at_a_stop_are_counted():
    config, kept = climb({}, {}), Kept()
    scripts = sent(imu(1)), sent(barometer(0.5))

    async def stop():
        feed = Feed(config, [Board(script, config, linger=9) for script in scripts])
        task = asyncio.create_task(Pipeline(feed, [kept]).run())
        await asyncio.sleep(0.805)
        task.cancel()
        await asyncio.wait([task])

    simulate(stop())
    held = kept.statuses[-1]["dropped"]["held_at_the_stop"]
    assert held > 20 and len(kept.estimates) + held == 81
