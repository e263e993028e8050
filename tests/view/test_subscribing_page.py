"""The Python examples of docs/subscribing.md, run against the demo."""

import re
from pathlib import Path

import pytest

from streamkf.transport.topics import DEFAULT_ENDPOINT
from tests.support import free_endpoint, read_estimates

PAGE = Path(__file__).parents[2] / "docs" / "subscribing.md"
EXAMPLES = re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("example", EXAMPLES, ids=["streamkf", "events", "pyzmq"])
def test_an_example_prints_every_estimate_and_ends(example, cli, capsys, interpreted):
    endpoint = free_endpoint()
    pace = ("--speed", "max", "--wait", 1)
    demo = cli.start("demo", "--no-view", "--publish", endpoint, *pace, "--out", "e.csv")
    exec(example.replace(DEFAULT_ENDPOINT, endpoint), {})
    assert demo.wait() == 0
    speeds = [
        float(re.findall(r"[-\d.e]+", line)[1]) for line in capsys.readouterr().out.splitlines()
    ]
    assert speeds == pytest.approx(read_estimates(cli.folder / "e.csv")["vz"], abs=0.0051)
