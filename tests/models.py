"""Small configs that many tests start from."""

import numpy as np

import streamkf


def walk(**options):
    """A level that wanders, seen by one sensor."""
    return {
        "states": {"x": {"initial": 0, "std": 10, "noise": 1}},
        "measurements": {"y": {"equals": "x", "std": 1}},
        "filter": options,
    }


def cart(scale=1.0, **options):
    """Position and speed, driven by an accelerometer; lengths are in units of 1 / scale."""
    return {
        "states": {
            "x": {"initial": 0, "std": 5 * scale},
            "v": {"initial": 0, "std": 5 * scale, "noise": 2 * scale},
        },
        "inputs": {"a": {"default": 0, "std": 0.3 * scale}},
        "derivatives": {"x": "v", "v": "a"},
        "measurements": {
            "position": {"equals": "x", "std": 0.1 * scale},
            "speed": {"equals": "v", "std": 1 * scale, "optional": True},
        },
        "filter": options,
    }


def cart_readings(times, seed=0, scale=1.0):
    random, t = np.random.default_rng(seed), np.asarray(times) - times[0]
    return {
        "a": scale * (-np.sin(t) + random.normal(0, 0.3, len(t))),
        "position": scale * (np.sin(t) + random.normal(0, 0.1, len(t))),
        "speed": scale * (np.cos(t) + random.normal(0, 1, len(t))),
    }


def samples_of(times, columns):
    return [(t, {name: c[i] for name, c in columns.items()}) for i, t in enumerate(times)]


def stepped(config, samples):
    """Return what `step` gives for each sample."""
    estimator = streamkf.Estimator(config)
    return [estimator.step(*sample) for sample in samples]


def assert_same_belief(track, states, covariances, tolerance):
    """Compare in standard deviations, so that the units do not matter."""
    std = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    assert (abs(track.states - states) <= tolerance * std).all()
    scale = std[:, :, None] * std[:, None, :]
    assert (abs(track.covariances - covariances) <= tolerance * scale).all()


def switched(**options):
    """A damped mass that a lever puts into one of two regimes."""
    return {
        "parameters": {"drag": 0.5, "shake": 0.1, "scatter": 0.2},
        "states": {"x": {"std": 5}, "v": {"std": 2, "noise": "shake"}},
        "inputs": {"lever": {"default": 0}},
        "derivatives": {"x": "v", "v": "-drag * v"},
        "measurements": {"position": {"equals": "x", "std": "scatter"}},
        "regimes": {
            "calm": {"when": "lever <= 0.5", "restart": ["v"]},
            "rough": {
                "when": "lever > 0.5",
                "parameters": {"drag": 2, "shake": 3, "scatter": "3 * scatter"},
                "restart": {"v": "-v / 2"},
                "widen": {"x": 1},
            },
        },
        "events": {"kick": {"enters": "rough"}},
        "simulation": {"period": 0.05, "inputs": {"lever": "t % 10 >= 5"}},
        "filter": options,
    }


def switched_readings(times, every=5):
    noise = np.random.default_rng(0).normal(0, 0.2, len(times))
    return {"lever": times // every % 2, "position": np.sin(times) + noise}


UP, FIELD = np.array([0, 0, 1.0]), np.array([0, 0.4, -0.9])


def body(start=(0, 0, 0), **options):
    """A body with a drifting gyroscope, that sees two directions."""
    directions = {"up": UP, "field": FIELD}
    return {
        "parameters": {"jitter": 0.02, "blur": 0.05},
        "states": {
            "turn": {"rotation": True, "initial": str(list(start)), "std": 0.1, "noise": "jitter"},
            "bias": {"vector": True, "std": 0.02, "noise": 0.001},
        },
        "inputs": {"gyro": {"vector": True}},
        "derivatives": {"turn": "gyro - bias"},
        "measurements": {
            name: {"vector": True, "equals": f"unrotate(turn, {world.tolist()})", "std": "blur"}
            for name, world in directions.items()
        },
        "simulation": {"period": 0.02, "inputs": {"gyro": "[2 * sin(t), 1.5, cos(3 * t)]"}},
        "filter": options,
    }


def parts_of(**vectors):
    """Return a column for each part of each vector."""
    return {
        f"{n}_{axis}": rows[:, i] for n, rows in vectors.items() for i, axis in enumerate("xyz")
    }
