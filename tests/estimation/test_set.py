import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

from streamkf import Estimator, InputError
from tests import models
from tests.estimation.kinds import CASES, each_case, messages

pytestmark = pytest.mark.usefixtures("interpreted")


def test_it_is_an_assignment_to_x_and_p_and_leaves_the_steady_path():
    F, Q = np.array([[1, 1.0], [0, 1]]), np.array([[0.25, 0.5], [0.5, 1]])
    config = {
        "states": {"p": {}, "v": {}},
        "measurements": {"z": {}},
        "matrices": {"F": F, "Q": Q, "H": [[1, 0]], "R": 1, "P0": np.eye(2)},
    }
    ours, theirs, modes = Estimator(config), KalmanFilter(2, 1), []
    theirs.F, theirs.Q, theirs.H = F, Q, np.array([[1.0, 0]])
    ours.set(state={"v": 3}, std={"p": 7})
    theirs.x[1], theirs.P[0, 0] = 3, 49
    for k, z in enumerate(np.random.default_rng(0).normal(size=150)):
        if k == 50:
            ours.set(state={"p": -4}, std={"v": 9})
            theirs.x[0], theirs.P = -4, np.diag([theirs.P[0, 0], 81])
        if k == 100:
            ours.set(state={"v": 1})
            theirs.x[1] = 1
        if k:
            theirs.predict()
        theirs.update(z)
        modes.append((estimate := ours.step(k, {"z": z})).mode)
        assert list(estimate.state.values()) == pytest.approx(theirs.x[:, 0], abs=1e-6)
        assert estimate.covariance == pytest.approx(theirs.P, rel=1e-6)
    assert [modes[k] for k in (49, 50, 149)] == ["steady", "full", "steady"]


@each_case
def test_every_kind_takes_it_and_keeps_the_rest(config, samples):
    estimator = Estimator(config)
    now = messages(estimator, samples[:30])[-1]["timestamp"]
    before = estimator.forecast(now)
    *_, other, name = before.state
    estimator.set(state={name: 0.5})
    moved = estimator.forecast(now)
    assert moved.state == pytest.approx(before.state | {name: 0.5})
    assert moved.covariance == pytest.approx(before.covariance)
    estimator.set(std={name: 0.25})
    after = estimator.forecast(now)
    assert after.state == pytest.approx(moved.state)
    assert after.std == pytest.approx(before.std | {name: 0.25})
    is_sampled = "members" in config["filter"]
    assert abs(after.covariance[-1, -2]) <= 0.25 * after.std[other] * (0.3 if is_sampled else 1e-9)
    assert messages(estimator, samples[30:])[-1]["resets"] == 0


@each_case
def test_before_the_start_it_is_the_configs_initial(config, samples):
    name = next(reversed(config["states"]))
    written = config["states"] | {name: config["states"][name] | {"initial": 0.1, "std": 0.3}}
    estimator = Estimator(config)
    estimator.set(state={name: 9}, std={name: 0.3})
    estimator.set(state={name: 0.1})
    ours, theirs = (
        messages(e, samples[:3])[-1] for e in (estimator, Estimator(config | {"states": written}))
    )
    assert ours["state"] == pytest.approx(theirs["state"])
    assert np.allclose(ours["covariance"], theirs["covariance"])


def test_the_start_does_not_wait_for_what_is_set_and_a_restart_does():
    config = models.walk(max_gap=10)
    config["states"]["x"] |= {"initial": "y", "std": "abs(y) / 2"}
    waiting, reading = Estimator(config), Estimator(config)
    for estimator in (waiting, reading):
        estimator.set(state={"x": 4}, std={"x": 1})
    assert waiting.step(0, {}).state == {"x": 4}
    assert reading.step(0, {"y": 6}).state == {"x": 5}
    assert waiting.step(20, {}) is None
    assert waiting.step(21, {"y": 8}).state == {"x": 8}


def test_vectors_go_by_their_whole_names():
    estimator = Estimator(models.body())
    now = messages(estimator, CASES["rotation"][1][:5])[-1]["timestamp"]
    estimator.set({"bias_y": 2, "turn": [0, 0, 1], "bias": 0}, {"turn": 0.5, "bias": (1, 2, 3)})
    estimate = estimator.forecast(now)
    assert list(estimate.state.values()) == pytest.approx([0, 0, 1, 0, 2, 0])
    assert estimate.covariance == pytest.approx(np.diag([0.25, 0.25, 0.25, 1, 4, 9]))


@pytest.mark.parametrize("kind", ["kf", "enkf"])
@pytest.mark.parametrize("after", [20, 22])
def test_a_rewind_keeps_it_in_its_place(kind, after):
    config, samples = models.cart(kind=kind, late=1), CASES["kf"][1]
    config["outputs"] = {"twice": "2 * x"}

    def end(order):
        estimator = Estimator(config)
        for k in order:
            estimate = estimator.step(*samples[k])
            if k == after:
                estimator.set({"x": 50}, {"x": 2})
        return estimate, estimator.forecast(samples[22][0])

    (revised, late), (_, in_order) = end([*range(17), *range(19, 23), 18, 17]), end(range(23))
    for estimate in (revised, late):
        assert estimate.state == pytest.approx(in_order.state)
        assert estimate.outputs == pytest.approx(in_order.outputs)
        assert estimate.covariance == pytest.approx(in_order.covariance)


@pytest.mark.parametrize("late", [0, 1])
def test_a_reading_of_the_same_instant_comes_after_it(late):
    estimator = Estimator(models.walk(late=late))
    estimator.step(0, {})
    estimator.set({"x": 10}, {"x": 1})
    assert estimator.step(0, {"y": 20}).state == {"x": 15}


def test_it_outlives_a_wild_stamp_that_is_taken_back():
    estimator = Estimator(models.walk())
    messages(estimator, [(time, {"y": 0}) for time in (0, 1, 2, 3, 9000)])
    estimator.set({"x": 10})
    assert estimator.step(4, {}).state == {"x": 10}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"state": {"xx": 1}}, "no state 'xx'.*Did you mean 'x'"),
        ({"state": {"x": np.nan}}, "a finite number for x"),
        ({"state": {"x": [1, 2]}}, "a finite number for x"),
        ({"state": {"x": "high"}}, "a finite number for x"),
        ({"state": {"x": 11}}, "outside its bounds"),
        ({"state": [1]}, "expected a dict"),
        ({"state": {"x": 3}, "std": {"x": -1}}, "0 or more"),
        ({"state": {"x": 3}, "std": {"x": np.inf}}, "a finite number"),
    ],
)
def test_a_fault_changes_nothing(arguments, words):
    config = models.walk()
    config["states"]["x"]["bounds"] = [-10, 10]
    estimator = Estimator(config)
    with pytest.raises(InputError, match=words):
        estimator.set(**arguments)
    assert estimator.step(0, {}).state == {"x": 0}
