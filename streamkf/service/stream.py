"""One named stream: an estimator, its sinks, and the account that it gives of itself."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from streamkf.errors import InputError
from streamkf.estimate import MESSAGE_VERSION, Estimate
from streamkf.estimation.stream import StreamEstimator
from streamkf.model.equations import model_of
from streamkf.model.schema import Config
from streamkf.sink import Sink
from streamkf.source import Phase, Sample
from streamkf.trust.health import ADVICE
from streamkf.trust.tally import Tally

log = logging.getLogger(__name__)


class Stream:
    """Turns samples of channels into estimates, and hands those to the sinks."""

    def __init__(self, config: Config, sinks: Sequence[Sink]) -> None:
        self.config, self.sinks = config, sinks
        self.estimator = StreamEstimator(config)
        self.tally = Tally()
        self.samples = 0
        self.hold: Callable[[], None] | None = None
        """Waits until estimates that were made ahead of time are due."""
        self._units = config.units
        model = model_of(config)
        self._measures = model.measured_states
        self._turns = {n: t for n, t in zip(model.states, model.state_turns, strict=True) if t}
        self._rate, self._counted = 0.0, (time.monotonic(), 0)
        self._warned_of: set[str] = set()

    async def take(self, samples: Sequence[Sample]) -> list[Estimate]:
        self.samples += len(samples)
        if estimates := self.estimator.steps(samples):
            if self.hold:
                self.hold()
            try:
                for sink in self.sinks:
                    await sink.write(estimates)
            finally:
                self.tally.add(estimates)
        return estimates

    def status(self, phase: Phase, dropped_before: Counter[str] | None = None) -> dict[str, Any]:
        """Return the status message. `dropped_before` counts samples that never got here."""
        tally, estimator, earlier = self.tally, self.estimator, dropped_before or Counter()
        tally.settle()
        now, (then, count) = time.monotonic(), self._counted
        if now - then >= 0.9:
            self._rate, self._counted = (
                (tally.estimates - count) / (now - then),
                (now, tally.estimates),
            )
        return {
            "v": MESSAGE_VERSION,
            "stream": self.config.name,
            "timestamp": tally.latest.timestamp if tally.latest else 0.0,
            "phase": phase,
            "units": self._units,
            "measures": self._measures,
            "turns": self._turns,
            "samples": self.samples + earlier.total(),
            "estimates": tally.estimates,
            "dropped": dict(earlier + estimator.timeline.dropped),
            "resets": estimator.life.resets,
            "last_reset": estimator.life.last_fault,
            "modes": dict(tally.modes),
            "outliers": dict(tally.outliers),
            "out_of_range": dict(estimator.ranges.outside),
            "undefined": dict(tally.undefined),
            "rate": self._rate,
            "mean_nis": tally.mean_nis,
            "recent_nis": tally.health.recent,
            "health": tally.health.verdict,
            "advice": ADVICE.get(tally.health.verdict),
        }

    def warn_of_ill_health(self) -> None:
        """Log the advice, the first time that it applies; the status has the present verdict."""
        verdict = self.tally.health.verdict
        if verdict in ADVICE and verdict not in self._warned_of:
            log.warning("%s: %s.", self.config.name, ADVICE[verdict])
            self._warned_of.add(verdict)

    def check_outcome(self) -> None:
        """Raise an error if a source that has ended was of no use."""
        self.estimator.ranges.check()
        if not self.tally.estimates:
            raise InputError(f"The filter never started: {self.estimator.life.obstacle}.")
