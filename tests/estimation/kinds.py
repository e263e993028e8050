"""A config for each kind of filter and each thing that one remembers, with samples for it."""

import numpy as np
import pytest

from tests import models

_TIMES = np.arange(120) / 10
_CART = models.samples_of(_TIMES, models.cart_readings(_TIMES))
_SWITCHED = models.samples_of(_TIMES, models.switched_readings(_TIMES, every=2))
_STILL = [
    np.tile(vector, (len(_TIMES), 1)) for vector in ([0.01, 0, 0.02], models.UP, models.FIELD)
]
_BODY = models.samples_of(_TIMES, models.parts_of(gyro=_STILL[0], up=_STILL[1], field=_STILL[2]))
_JITTER = np.random.default_rng(1).uniform(-0.02, 0.02, len(_TIMES))


def interacting(**options):
    config = models.cart(kind="imm", **options)
    config["parameters"] = {"shake": 0.2}
    config["states"]["v"]["noise"] = "shake"
    config["regimes"] = {"calm": {"dwell": 5}, "rough": {"dwell": 2, "parameters": {"shake": 4}}}
    return config


CASES = {
    "kf": (models.cart(), _CART),
    "ukf": (models.cart(kind="ukf"), _CART),
    "enkf": (models.cart(kind="enkf", members=200), _CART),
    "particle": (models.cart(kind="particle", members=200), _CART),
    "imm": (interacting(), _CART),
    "regimes": (models.switched(), _SWITCHED),
    "rotation": (models.body(), _BODY),
    "period": (
        models.cart(period=0.1),
        [(time + off, values) for (time, values), off in zip(_CART, _JITTER, strict=True)],
    ),
    "late": (models.cart(late=0.5), [_CART[k ^ 1 if k > 3 else k] for k in range(len(_CART))]),
}
each_case = pytest.mark.parametrize(("config", "samples"), CASES.values(), ids=CASES)


def messages(estimator, samples):
    return [estimator.step(*sample).to_message() for sample in samples]
