import msgpack
import numpy as np

import streamkf
from streamkf.estimate import parts_of
from streamkf.transport.wire import Encoder
from tests.models import cart


def test_every_shape_of_message_unpacks_to_the_estimate(interpreted):
    sensors = {f"größe{i}": {"equals": "x", "std": 1} for i in range(20)}
    config = cart(outliers="reject") | {"measurements": sensors, "outputs": {"root": "sqrt(x)"}}
    random = np.random.default_rng(0)
    readings = random.normal(size=(20, 400))
    readings[:, 200:] += random.choice([0, 99, np.nan], (20, 200))
    readings[:, 100] = np.nan
    track = streamkf.Estimator(config).run(
        np.arange(400), dict(zip(sensors, readings, strict=True))
    )
    encode = Encoder(parts_of(track[0])[0])
    for estimate in track:
        assert repr(msgpack.unpackb(encode(estimate))) == repr(estimate.to_message())
