import base64
import pickle
import re
from xml.etree import ElementTree

import numpy as np
import pytest

import streamkf
from streamkf import Estimator, InputError
from tests import models
from tests.estimation.kinds import CASES, interacting

pytestmark = pytest.mark.usefixtures("interpreted")

TIMES = np.arange(200) / 10
MARKUP = "<img src=x onerror=alert(1)>&"


@pytest.fixture
def track():
    return streamkf.filter(models.switched(), {"time": TIMES} | models.switched_readings(TIMES))


def picture_of(track):
    (data,) = re.findall(r'src="data:image/svg\+xml;base64,([^"]*)"', track._repr_html_())
    return ElementTree.fromstring(base64.b64decode(data))


@pytest.mark.parametrize(
    "rows", [np.s_[5:], np.s_[-9:-2:3], np.s_[::-1], np.s_[7:7], TIMES > 12, [8, -1, 8], []]
)
def test_a_part_has_the_same_estimates(track, rows):
    chosen, part = np.arange(200)[rows], pickle.loads(pickle.dumps(track[rows]))
    assert [e.to_message() for e in part] == [track[k].to_message() for k in chosen]
    assert [e.seq for e in part[1::2]] == chosen[1::2].tolist()
    assert (part.covariances == track.covariances[chosen]).all()
    assert (part.verdict, part.findings) == (track.verdict, track.findings)
    assert len(part.to_pandas()) == len(chosen)


def test_a_part_has_its_own_events_and_spells(track):
    part = track[(TIMES > 11) & (TIMES < 17)]
    assert [event["known_at"] for event in part.events] == [15]
    assert [(s["regime"], round(s["start"], 2)) for s in part.spells] == [
        ("calm", 9.95),
        ("rough", 14.95),
    ]
    assert (len(track.events), len(track.spells)) == (2, 4)


def test_a_wrong_index(track):
    with pytest.raises(InputError, match=r"use track.state\[NAME\]"):
        track["x"]
    with pytest.raises(InputError, match="a slice, a mask"):
        track[1.5]
    for index in (200, -201, np.array([True, False])):
        with pytest.raises(IndexError):
            track[index]


def test_an_estimators_track_has_no_verdict():
    track = Estimator(interacting()).run([0, 1.5], {"position": 1})
    assert (track.verdict, track.findings, track.spells) == (None, [], [])
    assert repr(track) == "<Track of 'stream': 2 estimates of x, v from 0 to 1.5 s>"
    names = "timestamp x v std_x std_v nis mode regime probability_calm probability_rough"
    assert " ".join(track.to_pandas()) == names


def test_the_picture_shows_the_numbers():
    config = models.walk()
    config["measurements"]["y"]["std"] = 1e-3
    picture = picture_of(Estimator(config).run([0, 1, 4], {"y": [0, 30, 10]}))
    (line,) = (path for path in picture.iter() if path.get("stroke-width") == "1.5")
    points = np.array(line.get("d")[1:].split(), dtype=float).reshape(3, 2)
    ticks = [text for text in picture.iter() if text.get("text-anchor") == "end" and text.text]
    labels = {float(text.text): float(text.get("y")) - 4 for text in ticks}
    assert points[:, 0] / points[-1, 0] == pytest.approx([0, 0.25, 1], abs=1e-3)
    assert points[:, 1] == pytest.approx([labels[y] for y in (0, 30, 10)], abs=0.2)


def test_the_picture_is_small_and_names_are_only_text():
    config = models.switched() | {"name": MARKUP}
    config["states"]["x"]["unit"] = MARKUP
    times = np.arange(20_000) / 10
    track = Estimator(config).run(times, models.switched_readings(times, every=500))
    html, words = track._repr_html_(), list(picture_of(track).itertext())
    assert len(html) < 100_000
    assert (html.count("<img"), html.count("&lt;img")) == (1, 1)
    assert {f"x ({MARKUP})", "v", "kick"} <= set(words)


def test_odd_tracks_are_shown(track):
    turning = Estimator(models.body())
    samples = CASES["rotation"][1]
    assert "turn (rad)" in picture_of(turning.run(TIMES, samples[0][1])).itertext()
    restarted = Estimator(models.walk()).run(np.tile(1.7e9 + TIMES, 2), {"y": 3})
    assert "joined where the clock went back" in "".join(picture_of(restarted).itertext())
    assert "v" in picture_of(track[:1]).itertext()
    assert ElementTree.tostring(picture_of(track[::-1])) == ElementTree.tostring(picture_of(track))
    assert track[:0]._repr_html_() is None
