"""A config with a `key`, under the commands that write files."""

import csv

import pytest

pytestmark = pytest.mark.usefixtures("interpreted")

MODEL = """
key = "tank"
[states]
x = { initial = 0, std = 2 }
[measurements]
y = { equals = "x", std = 2 }
"""
KEYS = {"east": 6, "nan, a/b": 12, "=1+1": 18}
RUN = ("--speed", "max", "--publish", "tcp://127.0.0.1:*")


@pytest.fixture
def estimates(cli):
    """With equal variances the prior is one more reading of 0, so x is y n / (n + 1)."""
    (cli.folder / "m.toml").write_text(MODEL)
    for name, times in (("a.csv", (0, 1)), ("b.csv", (2, 3, 4))):
        rows = [f'{t + 100 * y},"{key}",{y}' for t in times for key, y in KEYS.items()]
        (cli.folder / name).write_text("\n".join(["time,tank,y", *rows]))

    def run(*arguments):
        cli(*arguments, "--out", "out.csv")
        with (cli.folder / "out.csv").open(newline="") as file:
            return [(row["tank"], pytest.approx(float(row["x"]))) for row in csv.DictReader(file)]

    return run


def expected(*shares):
    names = ["east", "nan, a/b", "'=1+1"]
    return [(n, y * share) for share in shares for n, y in zip(names, KEYS.values(), strict=True)]


def test_filter_writes_each_rows_key(estimates):
    assert estimates("filter", "m.toml", "a.csv") == expected(1 / 2, 2 / 3)


def test_each_key_is_smoothed_by_itself(estimates):
    smoothed = estimates("filter", "m.toml", "a.csv", "--smooth")
    assert smoothed[::2] == expected(2 / 3) == smoothed[1::2]


def test_a_recording_replays_and_a_checkpoint_resumes(estimates):
    files = ("--record", "a.mcap", "--checkpoint", "saved.json")
    assert estimates("run", "m.toml", "a.csv", *RUN, *files) == expected(1 / 2, 2 / 3)
    assert estimates("filter", "a.mcap") == expected(1 / 2, 2 / 3)
    resumed = estimates("run", "m.toml", "b.csv", *RUN, "--checkpoint", "saved.json")
    assert resumed == expected(3 / 4, 4 / 5, 5 / 6)


def test_a_report_is_of_one_object(cli, estimates):
    assert "no key" in cli("report", "m.toml", "a.csv", "--out", "r.html", status=2).stderr
