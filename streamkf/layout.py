"""Named fields in one flat run of doubles, the form that compiled code reads and writes."""

import math
from enum import IntEnum

import numpy as np

Shape = int | tuple[int, ...]
SCALAR: Shape = ()


class Mode(IntEnum):
    FULL = 0
    STEADY = 1
    COAST = 2


class Layout:
    """Where each field lies. Matrices go column by column, as CasADi keeps them."""

    def __init__(self, **shapes: Shape) -> None:
        self.shapes = {name: (s,) if isinstance(s, int) else s for name, s in shapes.items()}
        self.places: dict[str, slice] = {}
        self.size = 0
        for name, shape in self.shapes.items():
            self.places[name] = slice(self.size, self.size + math.prod(shape))
            self.size += math.prod(shape)

    def view(self, numbers: np.ndarray, name: str) -> np.ndarray:
        """Return a writable view of one field, in a record or in each row of a table of them."""
        shape = self.shapes[name]
        field = numbers[..., self.places[name]].reshape(numbers.shape[:-1] + shape[::-1])
        return field.swapaxes(-1, -2) if len(shape) == 2 else field

    def write(self, numbers: np.ndarray, **fields: float | np.ndarray) -> None:
        """Set fields of a record."""
        for name, value in fields.items():
            if len(self.shapes[name]) == 2 or numbers.ndim > 1:
                self.view(numbers, name)[...] = value
            else:
                numbers[self.places[name]] = value


def lasting_layout(states: int, noisy: int) -> Layout:
    """Return the layout of what an estimate owes to the errors of its noisy inputs."""
    return Layout(sensitivity=(states, noisy), std=noisy, status=noisy)


def switching_layout(regimes: int, events: int, own: int = 0, is_weighed: bool = False) -> Layout:
    """Return the layout of an estimate's regime and its start, and of its events.

    Each event has whether this estimate showed it, how often it has come, and when it last did.
    Regimes that are weighed have their probabilities.
    """
    one = min(regimes, 1)
    return Layout(
        regime=one,
        since=one,
        probabilities=regimes * is_weighed,
        fired=events,
        counts=events,
        happened=events,
        own=own,
    )


def estimate_layout(
    states: int, inputs: int, measurements: int, outputs: int, noisy: int, switching: int
) -> Layout:
    """Return the layout of one estimate, which every filter's record begins with.

    NaN stands for nothing: a missing measurement, or an output that has no value here.
    """
    return Layout(
        time=SCALAR,
        mode=SCALAR,
        nis=SCALAR,
        log_likelihood=SCALAR,
        state=states,
        covariance=(states, states),
        inputs=inputs,
        measured=measurements,
        innovation=measurements,
        innovation_variance=measurements,
        outliers=measurements,
        outputs=outputs,
        output_std=outputs,
        lasting=lasting_layout(states, noisy).size,
        switching=switching,
    )
