"""Deadlines, against a clock of our own that oversleeps."""

import pytest

from streamkf import Sample
from streamkf.timing import pacing


@pytest.fixture
def release_times(monkeypatch):
    now = 1000.0

    def oversleep(seconds, by=0.0002):
        nonlocal now
        now += seconds + by

    async def oversleep_more(seconds):
        oversleep(seconds, by=0.003)

    monkeypatch.setattr(pacing.time, "sleep", oversleep)
    monkeypatch.setattr(pacing.asyncio, "sleep", oversleep_more)
    monkeypatch.setattr(pacing.time, "perf_counter", lambda: now)

    async def run(stamps, speed=1):
        async def batches():
            for first in range(0, len(stamps), 7):
                yield [Sample(stamp, {}) for stamp in stamps[first : first + 7]]

        pacer, released = pacing.Pacer(speed), []
        async for batch in pacer.pace(batches()):
            pacer.hold()
            released += [now] * len(batch)
        return [moment - released[0] for moment in released]

    return run


@pytest.mark.parametrize("speed", [1, 0.5, 20])
async def test_lateness_does_not_add_up(release_times, speed):
    stamps = [1.7e9 + i / 100 for i in range(2000)]
    for i, released in enumerate(await release_times(stamps, speed)):
        assert released == pytest.approx(i / 100 / speed, abs=0.00021)


async def test_a_restart_and_a_long_pause_are_not_waited_for(release_times):
    released = await release_times([50, 50.5, 51, 0, 0.5, 1, 1e6, 1e6 + 0.5, 1e6 + 30.5])
    assert released == pytest.approx([0, 0.5, 1, 1, 1.5, 2, 2, 2.5, 32.5], abs=0.02)
