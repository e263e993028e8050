"""The Python API, and what one step means."""

import json
import math

import numpy as np
import pytest

import streamkf
from tests.models import cart, cart_readings, stepped, walk

pytestmark = pytest.mark.usefixtures("interpreted")


def test_it_starts_when_every_initial_and_input_has_a_value():
    estimator = streamkf.Estimator("flight")
    assert estimator.step(0.0, {"altitude": 6100}) is None
    assert estimator.step(0.1, {"jz": math.inf}) is None
    first = estimator.step(0.2, {"jz": 1.8})
    assert (first.seq, first.timestamp, first.mode, first.nis) == (0, 0.2, "coast", None)
    assert first.state == {"z": 6100, "vz": 0, "bias": 0}
    assert estimator.dropped == {"before_start": 2}


@pytest.mark.parametrize(
    ("values", "x"), [({"position": 4, "speed": 1}, 2), ({"position": -4}, 7), ({"speed": 3}, 3)]
)
def test_the_first_initial_that_can_be_computed_wins(values, x):
    changes = {"states.x.initial": ["sqrt(position)", "max(speed, 0)", 7], "states.x.std": 0}
    assert stepped(streamkf.load(cart(), changes), [(0, values)])[0].state["x"] == x


def test_an_input_applies_to_the_interval_before_it_and_holds():
    samples = [(0, {"a": 100}), (1, {"a": 2}), (2, {"a": None}), (2, {"a": 5}), (3, {})]
    commanded = streamkf.load(cart(), {"inputs.a.std": 0})
    assert [e.state["v"] for e in stepped(commanded, samples)] == [0, 2, 4, 4, 9]
    # A sensor's 5 is its reading of the second in which the 2 stood in.
    assert [e.state["v"] for e in stepped(cart(), samples)] == [0, 2, 4, 7, 12]


def test_an_estimate_is_never_changed():
    estimator = streamkf.Estimator(walk())
    first = estimator.step(0, {"y": 1})
    message = json.dumps(first.to_message(), allow_nan=False)
    first.covariance[:] = 0
    estimator.step(1, {"y": 9})
    assert json.dumps(first.to_message()) == message


def test_the_message_has_the_documented_keys():
    (estimate,) = stepped(walk(), [(2, {"y": 10.1})])
    message = estimate.to_message()
    assert message.pop("state") == {"x": pytest.approx(10)}
    assert message.pop("covariance") == [[pytest.approx(100 / 101)]]
    assert message.pop("nis") == pytest.approx(1.01)
    assert (message.pop("measured"), message.pop("innovation")) == ({"y": 10.1}, {"y": 10.1})
    assert (message.pop("outliers"), message.pop("resets")) == ([], 0)
    assert message == {"v": 1, "stream": "stream", "seq": 0, "timestamp": 2.0, "mode": "full"}


def test_run_carries_on_from_steps_and_leaves_its_arguments_alone():
    times = np.arange(50) / 10
    columns = cart_readings(times)
    config = streamkf.load(cart(), {"measurements.position.range": [-0.9, 0.9]})
    whole = streamkf.Estimator(config).run(times, columns)
    assert np.isfinite(columns["position"]).all()
    estimator = streamkf.Estimator(config)
    estimator.run(times[:20], {name: c[:20] for name, c in columns.items()})
    for i in range(20, 50):
        last = estimator.step(times[i], {name: c[i] for name, c in columns.items()})
    assert last.to_message() == whole[-1].to_message()
    assert (whole.states.shape, whole.covariances.shape) == ((50, 2), (50, 2, 2))
    assert list(np.isnan(whole.measured["position"])) == list(abs(columns["position"]) > 0.9)


def test_no_samples_give_an_empty_track():
    assert streamkf.Estimator(cart()).run([], {}).covariances.shape == (0, 2, 2)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda e: e.step(0, {"positon": 1}), "Did you mean 'position'"),
        (lambda e: e.step(0, {"position": "high"}), "position: expected a number"),
        (lambda e: e.step(0, [1, 2]), "dict"),
        (lambda e: e.run([0, 1], {"position": [1, 2, 3]}), "position: expected 2 values"),
        (lambda e: e.run(np.array([1], "m8[M]"), {}), "time: .* no fixed length"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises(streamkf.InputError, match=words):
        call(streamkf.Estimator(cart()))


def test_a_source_that_is_all_out_of_range_suggests_the_unit():
    with pytest.raises(streamkf.InputError, match="--map pressure=COLUMN:hPa"):
        streamkf.Estimator("rocket").run([0, 1], {"pressure": [1013.2, 1013.1]})


@pytest.mark.parametrize(
    ("changes", "values", "cause"),
    [
        ({"derivatives.v": "log(a)"}, {"a": -1}, "derivatives.v has no finite value"),
        ({"measurements.speed.equals": "sqrt(a + v)"}, {"a": -9, "speed": 1}, "speed.equals"),
        ({"measurements.speed.std": "sqrt(a)"}, {"a": -1, "speed": 1}, "speed.std"),
        ({}, {"position": 1e300}, "the channel position gave 1e+300"),
        ({"derivatives.x": "1e6 * x"}, {}, "derivatives.x"),
    ],
)
def test_a_nan_restarts_the_estimate_and_names_its_cause(caplog, changes, values, cause):
    good = {"a": 1, "position": 1}
    samples = [(0, good), (1e-9, good), (2e-9, good), (1, values), (1, good)]
    estimates = [e for e in stepped(streamkf.load(cart(), changes), samples) if e]
    assert estimates[-1].resets == 1
    assert [e.seq for e in estimates] == list(range(len(estimates)))
    json.dumps([e.to_message() for e in estimates], allow_nan=False)
    assert cause in caplog.text


def test_an_equation_with_no_value_is_harmless_while_its_sensor_is_silent():
    config = streamkf.load(cart(), {"measurements.speed.equals": "log(v - 9)"})
    assert stepped(config, [(0, {"position": 1}), (1, {"position": 1})])[-1].resets == 0


def test_a_state_thrown_beyond_recall_restarts_even_behind_a_gate():
    samples = [(0, {}), (1, {"a": 1e200}), (2, {"position": 1}), (3, {"position": 1})]
    last = stepped(streamkf.load(cart(outliers="reject"), {"inputs.a.std": 0}), samples)[-1]
    assert last.state["x"] == pytest.approx(1, abs=0.1)
