"""`streamkf.filter` and `streamkf.tune`, against their commands."""

import _thread
import asyncio
import json
import signal
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
import tomlkit
from statsmodels.tsa.statespace.structural import UnobservedComponents

import streamkf
from streamkf import InputError, Sample
from tests import models
from tests.support import read_estimates

pytestmark = pytest.mark.usefixtures("interpreted")

RANDOM = np.random.default_rng(0)
WALK = {"time": np.arange(300), "y": RANDOM.normal(size=300).cumsum() + RANDOM.normal(size=300)}


def written(folder, config, **logs):
    (folder / "model.toml").write_text(tomlkit.dumps(config))
    for name, columns in logs.items():
        pd.DataFrame(columns).to_csv(folder / f"{name}.csv", index=False)
    return folder / "model.toml"


def assert_same_table(ours, path):
    theirs = pd.DataFrame(read_estimates(path))
    pd.testing.assert_frame_equal(ours, theirs, check_exact=True, check_dtype=False)


@pytest.mark.parametrize("smooth", [False, True])
def test_filter_equals_its_command(cli, tmp_path, smooth):
    """The unit has to be inferred, which takes a first look at the whole log."""
    times, config = np.arange(4500) / 100, models.switched() | {"outputs": {"twice": "2 * x"}}
    config["measurements"]["position"]["unit"] = "m"
    config["channels"] = {"position": {"infer": {"unit": ["m", "cm"], "swing": [0.5, 3]}}}
    lever, position = models.switched_readings(times).values()
    frame = pd.DataFrame(
        {"Time (ms)": np.arange(4500) * 10, "L": lever, "position": 100 * position}
    )
    path = written(tmp_path, config, log=frame)
    options = ["--set", "parameters.drag=0.4", "--map", "lever=L", *["--smooth"] * smooth]
    cli("filter", path, "log.csv", "--out", "out.csv", "--summary", "out.json", *options)
    summary = json.loads((tmp_path / "out.json").read_text())
    assert any("cm" in finding["text"] for finding in summary["findings"])

    keywords = {"settings": {"parameters.drag": 0.4}, "mappings": {"lever": "L"}, "smooth": smooth}
    for source in (tmp_path / "log.csv", frame):
        track = streamkf.filter(path, source, **keywords)
        assert_same_table(track.to_pandas(), tmp_path / "out.csv")
        assert [track.verdict, track.findings, track.spells] == [
            summary[key] for key in ("verdict", "findings", "spells")
        ]
        assert [e["known_at"] for e in track.events] == [5, 15, 25, 35]
        assert smooth or track.events == summary["events"]
        assert [estimate.seq for estimate in track] == list(range(4500))


def test_a_key_gives_a_track_each(cli, tmp_path):
    stuck = WALK | {"y": 1000.0 * (WALK["time"] % 2)}
    frame = pd.concat([pd.DataFrame(WALK | {"id": "a/1"}), pd.DataFrame(stuck | {"id": "b"})])
    path = written(tmp_path, {"key": "id", "sources": ["log.csv"]} | models.walk(), log=frame)
    cli("filter", path, "--out", "out.csv")
    for tracks in (streamkf.filter(path), streamkf.filter(path, frame)):
        assert {key: track.verdict for key, track in tracks.items()} == {
            "a/1": "good",
            "b": "wrong",
        }
        table = pd.concat([track.to_pandas() for track in tracks.values()], ignore_index=True)
        assert_same_table(table, tmp_path / "out.csv")
    alone = streamkf.Estimator(models.walk()).smooth(WALK["time"], {"y": WALK["y"]})
    assert (streamkf.filter(path, smooth=True)["a/1"].states == alone.states).all()


def test_files_and_frames_are_merged(tmp_path):
    readings = models.cart_readings(times := np.arange(50) / 8)
    written(tmp_path, {}, a={"time": times, "a": readings["a"]})
    delayed = {"t": times + 2, "position": readings["position"], "speed": readings["speed"]}
    sources = str(tmp_path / "a.csv"), delayed
    track = streamkf.filter(models.cart(), *sources, settings={"sources.1.delay": 2})
    assert (track.states == streamkf.Estimator(models.cart()).run(times, readings).states).all()


def test_tune_equals_its_command_and_statsmodels(cli, tmp_path):
    log = {"time": WALK["time"], "level": WALK["y"]}
    path = written(tmp_path, models.walk(), log=log)
    options = "--set", "states.x.std=20", "--map", "y=level", "--json", "--out", "tuned.toml"
    printed = json.loads(cli("tune", path, "log.csv", *options).stdout)
    keywords = {"settings": {"states.x.std": 20}, "mappings": {"y": "level"}}
    for source in (tmp_path / "log.csv", log):
        result = streamkf.tune(path, source, **keywords)
        for name in ("fitted", "standard_errors", "undetermined", "log_likelihood", "warnings"):
            assert getattr(result, name) == printed[name]
    tuned = streamkf.load(tmp_path / "tuned.toml")
    assert (result.config.states, result.config.measurements) == (tuned.states, tuned.measurements)
    assert result.config.sources == []
    assert streamkf.filter(result.config, log).log_likelihood == pytest.approx(
        result.log_likelihood
    )

    model = UnobservedComponents(WALK["y"], "llevel", loglikelihood_burn=0)
    model.ssm.initialize_known(np.zeros(1), np.array([[400.0]]))
    fitted = result.fitted["measurements.y.std"], result.fitted["states.x.noise"]
    assert fitted == pytest.approx(np.sqrt(model.fit(disp=False).params), rel=1e-3)
    assert f"states.x.noise = {fitted[1]} ± " in repr(result)


async def test_they_work_in_a_running_loop_and_only_log(capsys, caplog, monkeypatch):
    monkeypatch.setattr(signal, "signal", lambda *_: pytest.fail("a handler was installed"))
    assert streamkf.filter(models.walk(), WALK).verdict == "good"
    assert list(streamkf.tune(models.walk(), WALK, fit="states.x.noise").fitted) == [
        "states.x.noise"
    ]
    assert caplog.records == []
    track = streamkf.filter(models.walk(), WALK | {"y": 50 * WALK["y"]})
    (record,) = caplog.records
    assert (record.name.split(".")[0], record.levelname) == ("streamkf", "WARNING")
    assert f"the verdict is {track.verdict}" in record.message
    assert track.findings[0]["text"] in record.message
    assert capsys.readouterr() == ("", "")
    monkeypatch.undo()


class Own(streamkf.Source):
    live = False

    def __init__(self, then):
        super().__init__("own:", None, streamkf.load(models.walk()))
        self.then, self.is_closed = then, False

    async def batches(self):
        yield [Sample(float(time), {"y": y}) for time, y in zip(*WALK.values(), strict=True)]
        await self.then()

    async def close(self):
        self.is_closed = True


def test_a_callers_own_source():
    track = streamkf.filter(models.walk(), Own(lambda: asyncio.sleep(0)))
    assert (track.states == streamkf.filter(models.walk(), WALK).states).all()


@pytest.mark.parametrize("function", ["filter", "tune"])
def test_an_interrupt_stops_the_work(function):
    async def interrupt():
        _thread.interrupt_main()
        await asyncio.sleep(3600)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a worker may ignore it
    try:
        with pytest.raises(KeyboardInterrupt):
            getattr(streamkf, function)(models.walk(), source := Own(interrupt))
    finally:
        signal.signal(signal.SIGINT, before)
    assert source.is_closed
    for thread in threading.enumerate():
        if thread.name == "streamkf":
            thread.join(30)
            assert not thread.is_alive()


@pytest.mark.parametrize("function", ["filter", "tune"])
@pytest.mark.parametrize(
    ("sources", "keywords", "words"),
    [
        ([], {}, "nothing to read"),
        (["udp://127.0.0.1:0"], {}, "never ends"),
        (["absent.csv"], {}, "no such file"),
        ([["a.csv", "b.csv"]], {}, "an argument of its own"),
        ([np.zeros((3, 2))], {}, "found ndarray"),
        ([WALK], {"mappings": ["y=z"]}, "mappings: expected a dict"),
        ([WALK], {"mappings": {"y": "z"}}, "No column 'z' for the channel y"),
        ([WALK], {"settings": {"sources": ["a.csv"]}}, "not in both"),
    ],
)
def test_what_they_refuse(function, sources, keywords, words):
    with pytest.raises(InputError, match=words):
        getattr(streamkf, function)(models.walk(), *sources, **keywords)


def test_the_config_comes_first():
    with pytest.raises(InputError, match="The config comes first"):
        streamkf.filter(pd.DataFrame(WALK), models.walk())


def test_no_library_of_frames_is_imported():
    program = (
        f"import sys, streamkf; config = {models.walk()}; "
        "streamkf.filter(config, {'t': [0, 1], 'y': [1, None]})._repr_html_(); "
        "print(sorted({'pandas', 'polars'} & sys.modules.keys()))"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "[]\n", done.stderr
