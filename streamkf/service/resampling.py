"""The estimates for the ticks of a regular grid. The filter knows nothing of them."""

import numpy as np

from streamkf.errors import InputError
from streamkf.estimate import Estimate, parts_of
from streamkf.estimation.estimator import Estimator
from streamkf.estimation.timeline import copy_news
from streamkf.timing.odometer import NEAR


class Resampler:
    def __init__(self) -> None:
        self.count = 0
        self._told: Estimate | None = None

    def at(self, time: float, estimator: Estimator, latest: Estimate | None) -> Estimate | None:
        """Return the forecast, if there is one. The first after a sample has its news."""
        if latest is None:
            return None
        legend, news = parts_of(latest)
        # With a period, a sample's time may have been moved past a tick that comes after it.
        if -NEAR <= latest.timestamp - time < NEAR + (estimator.config.filter.period or 0):
            record = news
        else:
            try:
                record = parts_of(estimator.forecast(time))[1]
            except InputError:
                return None
        numbers = np.frombuffer(record).copy()
        if latest is not self._told:
            copy_news(np.frombuffer(news), numbers, legend.places)
        numbers[legend.places["time"]], numbers[legend.places["fired"]] = time, 0
        self._told, self.count = latest, self.count + 1
        return Estimate(legend, numbers.tobytes(), self.count - 1, latest.resets)
