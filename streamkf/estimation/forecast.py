"""Look ahead on a second filter, so that the first is untouched."""

import math

import numpy as np

from streamkf.errors import InputError
from streamkf.estimate import Legend
from streamkf.estimation.lifecycle import Lifecycle
from streamkf.filters.base import Diverged, Gap, make_filter


class Forecaster:
    def __init__(self, life: Lifecycle, legend: Legend) -> None:
        self._life, self._places = life, legend.places
        self._twin = make_filter(life.filter.model)

    def at(self, time: float) -> bytes:
        """Return the record at a time from now on, or raise an error that says why not."""
        life, twin, options = self._life, self._twin, self._twin.model.options
        if not life.running:
            raise InputError(f"There is nothing to forecast from yet: {life.obstacle}.")
        if not life.time - 2 * math.ulp(life.time) <= time < math.inf:
            raise InputError(
                f"A forecast is for {life.time} s, the latest sample's time, or later."
            )
        if time - life.time > (options.max_gap or math.inf):
            raise InputError(f"There is no forecast for {time:g} s, which is past filter.max_gap.")
        twin.restore(life.filter.save())
        twin.sample[0], twin.sample[1:] = max(time, life.time), math.nan
        try:
            record = np.frombuffer(twin.step()).copy()
        except Diverged as error:
            why = "it is past a state's max_gap" if isinstance(error, Gap) else error
            raise InputError(f"There is no forecast for {time:g} s: {why}.") from None
        record[self._places["fired"]] = 0  # an event is what has happened
        return record.tobytes()
