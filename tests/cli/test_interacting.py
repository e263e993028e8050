"""The IMM's probabilities in files and checkpoints."""

import json

import numpy as np
import pytest

import streamkf
from tests.support import read_estimates

NAMES = [f"probability_{name}" for name in ("straight", "left", "right")]
SERVICE = ("--speed", "max", "--publish", "tcp://127.0.0.1:*", "--checkpoint", "c.json")


def test_probabilities_are_written_and_resumed(interpreted, cli, tmp_path):
    times = np.arange(61.0)
    angle = 0.1 * np.maximum(times - 30, 0)  # a left turn at 100 m/s, from 30 s
    x, y = 100 * np.minimum(times, 30) + 1000 * np.sin(angle), 1000 * (1 - np.cos(angle))
    rows = np.column_stack([times, x, y])
    for name, part in (("first", rows[:50]), ("second", rows[50:])):
        np.savetxt(tmp_path / f"{name}.csv", part, delimiter=",", header="time,px,py", comments="")
        files = ("--out", f"{name}-out.csv", "--summary", f"{name}.json")
        cli("run", "manoeuvre", f"{name}.csv", *files, *SERVICE)
    first, second = (read_estimates(tmp_path / f"{name}-out.csv") for name in ("first", "second"))
    whole = streamkf.Estimator("manoeuvre").run(times, {"px": x, "py": y})

    assert first.dtype.names[-4:] == ("regime", *NAMES)
    for name, column in zip(NAMES, whole.probabilities.values(), strict=True):
        assert first[name] == pytest.approx(column[:50])
        assert second[name] == pytest.approx(column[50:], rel=1e-9)
    assert set(second["regime"]) == {"left"}
    spells = json.loads((tmp_path / "first.json").read_text())["spells"]
    assert [spell["regime"] for spell in spells] == ["straight", "left"]
    assert 30 < spells[1]["start"] < 35
