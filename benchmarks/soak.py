"""A day of faulty 100 Hz samples through the pipeline: `python -m benchmarks.soak [HOURS]`."""

import asyncio
import logging
import sys
import time

import numpy as np

import streamkf
from streamkf.service.feed import Feed
from streamkf.service.pipeline import Pipeline
from streamkf.track import track_of

BLOCK = 1000


class Faulty(streamkf.Source):
    """A slow swell in altitude. Most blocks of ten seconds get one fault."""

    live = False

    async def open(self):
        self.columns, self.given = ["jz", "altitude"], 0

    async def batches(self):
        random, clock = np.random.default_rng(0), 1.7e9
        for block in range(round(self.options * 360_000 / BLOCK)):
            t = (block * BLOCK + np.arange(BLOCK)) / 100
            jz = 1 - np.sin(t / 10) / 9.80665 + random.normal(0, 0.03, BLOCK)
            altitude = 6000 + 100 * np.sin(t / 10) + random.normal(0, 10, BLOCK)
            times, place = clock + t, random.integers(10, BLOCK - 10)
            match random.integers(-30, 7):
                case 0 | 1 as kind:  # a gap, or a clock that restarts
                    jump = random.exponential(100) if kind == 0 else -random.uniform(10, 1e5)
                    times[place:] += round(jump, 2)
                    clock += round(jump, 2)
                case 2:
                    altitude[place : place + 200] = jz[place : place + 50] = np.nan
                case 3:
                    altitude[place] += random.choice([600, -1e9, 1e300, np.inf])
                case 4:
                    jz[place] = random.choice([40, 1e300])
                case 5:
                    times[place] = random.choice([0, 1e15, np.nan])
                case 6:
                    times[place] -= 0.5
            self.given += BLOCK
            rows = zip(times.tolist(), jz.tolist(), altitude.tolist(), strict=True)
            yield [streamkf.Sample(t, {"jz": a, "altitude": z}) for t, a, z in rows]


class Inspector(streamkf.Sink):
    """Checks every estimate, and notes the process's peak memory as it goes."""

    def __init__(self):
        self.count, self.memory = 0, []

    async def write(self, estimates):
        track = track_of(estimates)
        P = track.covariances
        assert estimates[0].seq == self.count
        assert np.isfinite(track.states).all() and (P.swapaxes(1, 2) == P).all()
        std = np.sqrt(P.diagonal(0, 1, 2))
        assert np.linalg.eigvalsh(P / (std[:, :, None] * std[:, None, :])).min() > -1e-9
        self.count += len(estimates)

    async def status(self, message):
        import resource  # POSIX only

        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        self.memory.append(peak / (1e6 if sys.platform == "darwin" else 1e3))


def soak(hours):
    logging.getLogger("streamkf").setLevel(logging.ERROR)
    config = streamkf.load("flight", {"filter.outliers": "downweight"})
    source, inspector = Faulty("faulty", hours, config), Inspector()
    pipeline = Pipeline(Feed(config, [source]), [inspector])
    began = time.perf_counter()
    asyncio.run(pipeline.run())
    status, memory = pipeline.status(), inspector.memory
    assert source.given == inspector.count + sum(status["dropped"].values())
    print(f"{source.given:,} samples in = {inspector.count:,} estimates + {status['dropped']}")
    print(f"{status['resets']} restarts; {status['modes']}; {time.perf_counter() - began:.0f} s")
    print(f"peak memory: {memory[len(memory) // 10]:.1f} MB early, {memory[-1]:.1f} MB at the end")


if __name__ == "__main__":
    soak(float(sys.argv[1]) if sys.argv[1:] else 24)
