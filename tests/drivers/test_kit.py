"""The kit is what the manual says, and costs a log nothing."""

import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules

import pytest

from streamkf import kit

PAGE = (Path(__file__).parents[2] / "docs" / "drivers.md").read_text(encoding="utf-8")
PARTS = [kit.__name__, *(part.name for part in iter_modules(kit.__path__, "streamkf.kit."))]


@pytest.mark.parametrize("part", PARTS)
def test_the_manual_lists_each_name_once(part):
    section = PAGE.split(f"### `{part}`\n")[1].split("\n#")[0]
    module = import_module(part)
    assert sorted(re.findall(r"(?m)^\| `(\w+)", section)) == sorted(module.__all__)
    assert all(hasattr(module, name) for name in module.__all__)


def test_the_log_driver_does_not_load_zeromq():
    program = "import sys, streamkf_replay.logs.source; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "streamkf.kit" in modules
    assert not {"zmq", "casadi"} & set(modules)
