"""The ensemble, unscented and IMM filters, stepped beside FilterPy's on simulated data."""

import math
from itertools import islice

import numpy as np
from filterpy.kalman import (
    EnsembleKalmanFilter,
    IMMEstimator,
    KalmanFilter,
    MerweScaledSigmaPoints,
    UnscentedKalmanFilter,
)
from scipy.linalg import expm

import streamkf
from benchmarks.timing import faster, medians
from streamkf.analysis.simulate import Simulator

DT, MEMBERS = 0.1, 1000
F = np.kron(np.eye(2), [[1, DT], [0, 1]])
Q = np.kron(np.eye(2), [[DT**3 / 3, DT**2 / 2], [DT**2 / 2, DT]])
H = np.eye(4)[::2]


def _target(sensors):
    starts = {"x": 300, "vx": 5, "y": 400, "vy": -2}
    return {
        "states": {n: {"initial": x, "std": 3, "noise": n.count("v")} for n, x in starts.items()},
        "derivatives": {"x": "vx", "y": "vy"},
        "measurements": sensors,
    }


def _swing(x, dt):
    return np.array([x[0] + dt * x[1], x[1] - dt * (9.81 * math.sin(x[0]) + x[1])])


# Each model as a config, and as FilterPy takes it: f, h and Q.
MODELS = {
    "plane": (
        _target({"px": {"equals": "x", "std": 5}, "py": {"equals": "y", "std": 5}}),
        (lambda x, dt: F @ x, lambda x: H @ x, Q),
    ),
    "radar": (
        _target(
            {
                "bearing": {"equals": "atan2(y, x)", "std": 0.02},
                "range": {"equals": "hypot(x, y)", "std": 5},
            }
        ),
        (
            lambda x, dt: F @ x,
            lambda x: np.array([math.atan2(x[2], x[0]), math.hypot(x[2], x[0])]),
            Q,
        ),
    ),
    "pendulum": (
        {
            "states": {
                "theta": {"initial": 1, "std": 0.1, "noise": 0.01},
                "omega": {"initial": 0, "std": 0.1, "noise": 0.1},
            },
            "next": {
                "theta": "theta + dt * omega",
                "omega": "omega - dt * (9.81 * sin(theta) + omega)",
            },
            "measurements": {"x": {"equals": "sin(theta)", "std": 0.1}},
        },
        (_swing, lambda x: np.array([math.sin(x[0])]), np.diag([0.01, 0.1]) ** 2),
    ),
}


def _peer(kind, config, f, h, noise):
    x = np.array([state.initial[0] for state in config.states.values()])
    P = np.diag([state.std**2 for state in config.states.values()])
    n, k = len(x), len(config.measurements)
    if kind == "enkf":
        peer = EnsembleKalmanFilter(x, P, k, DT, MEMBERS, h, f)
    else:
        points = MerweScaledSigmaPoints(n, alpha=1, beta=max(0, 1 - 3 / n), kappa=3 - n)
        peer = UnscentedKalmanFilter(n, k, DT, h, f, points)
        peer.x, peer.P = x, P
    peer.Q, peer.R = noise, np.diag([sensor.std**2 for sensor in config.measurements.values()])
    return peer


def _interacting_peer():
    """The preset `manoeuvre`, at its period of a second."""
    filters = []
    for turn in (0, 0.1, -0.1):
        A = np.array([[0, 1, 0, 0], [0, 0, 0, -turn], [0, 0, 0, 1], [0, turn, 0, 0]])
        both = expm(np.block([[-A, np.diag([0, 0.3**2] * 2)], [0 * A, A.T]]))
        filters.append(kf := KalmanFilter(4, 2))
        kf.x, kf.P = np.array([0.0, 100, 0, 0]), np.diag([50.0, 10] * 2) ** 2
        kf.F, kf.Q, kf.H, kf.R = both[4:, 4:].T, both[4:, 4:].T @ both[:4, 4:], H, 400 * np.eye(2)
    rates = np.array([[-1 / 40, 1 / 80, 1 / 80], [1 / 15, -1 / 15, 0], [1 / 15, 0, -1 / 15]])
    return IMMEstimator(filters, np.array([1.0, 0, 0]), expm(rates))


def _compare_interacting(steps, rounds=7):
    """Each round takes the next stretch of one flight, so no regime's likelihood underflows."""
    config = streamkf.load("manoeuvre")
    readings = Simulator(config, 1).draw(rounds * steps + 1).measured[0, 1:]
    samples = [(t, {"px": x, "py": y}) for t, (x, y) in enumerate(readings.tolist(), 1)]
    estimator, peer = streamkf.Estimator(config), _interacting_peer()
    estimator.step(0.0, {})
    our_samples, their_samples, latest = iter(samples), iter(readings), []

    def ours():
        for time, sample in islice(our_samples, steps):
            estimate = estimator.step(time, sample)
        latest[:] = [estimate]

    def theirs():
        for z in islice(their_samples, steps):
            peer.predict()
            peer.update(z)

    mine, peers = medians(ours, theirs, rounds=rounds)
    assert np.allclose(list(latest[0].state.values()), peer.x, rtol=0, atol=1e-8)
    assert np.allclose(list(latest[0].probabilities.values()), peer.mu, rtol=0, atol=1e-8)
    faster("imm, manoeuvre", "FilterPy", mine / steps, peers / steps, 30)


def _compare(kind, name, steps, tolerance, target):
    tables, equations = MODELS[name]
    options = {"kind": kind, "members": MEMBERS, "steady": False}
    config = streamkf.load(tables | {"filter": options, "simulation": {"period": DT}})
    readings = Simulator(config, 1).draw(steps + 1).measured[0, 1:]
    samples = [dict(zip(config.measurements, z, strict=True)) for z in readings.tolist()]
    estimator, peer = streamkf.Estimator(config), _peer(kind, config, *equations)
    estimator.step(0.0, {})
    count = 0

    def ours():
        nonlocal count
        for tick, sample in enumerate(samples, count + 1):
            estimate = estimator.step(tick * DT, sample)
        count += steps
        return estimate

    def theirs():
        for z in readings:
            peer.predict()
            peer.update(z)

    estimate, _ = ours(), theirs()
    std = np.array(list(estimate.std.values()))
    assert (abs(list(estimate.state.values()) - peer.x) < tolerance * std).all()
    assert (abs(np.sqrt(peer.P.diagonal()) - std) < tolerance * std).all()
    mine, peers = medians(ours, theirs)
    faster(f"{kind}, {name}", "FilterPy", mine / steps, peers / steps, target)


def run():
    """Estimator.step under enkf (1,000 members), ukf and imm, against FilterPy's."""
    np.random.seed(1)  # FilterPy draws from the global generator
    for name in MODELS:
        _compare("enkf", name, steps=40, tolerance=0.3, target=30)
    for name in MODELS:
        _compare("ukf", name, steps=500, tolerance=1e-6, target=15)
    _compare_interacting(steps=500)
