"""What users have written or stored keeps working. Add to `released/`; never change it."""

import inspect
import json
import shutil
from pathlib import Path

import pytest
import zmq
from pydantic import BaseModel
from typer.main import get_command

import streamkf
from streamkf import kit
from streamkf.cli.app import build_app
from streamkf.estimation.stream import StreamEstimator
from streamkf.kit import zeromq
from streamkf.model import schema
from streamkf.model.presets import presets
from streamkf.plugins import SOURCES, driver_names, registered
from streamkf.service.checkpoint import Checkpoint
from tests.trust.logs import filtered

RELEASED = Path(__file__).parent / "released"


def surface():
    """Return a line for each public name, argument, option and config key."""
    lines = [f"preset {name}" for name in presets()]
    lines += [f"python {part.__name__}.{name}" for part in (kit, zeromq) for name in part.__all__]
    for name in dir(streamkf):
        thing = getattr(streamkf, name)
        hidden = [base for base in getattr(thing, "__mro__", ()) if base.__name__[0] == "_"]
        owners = [] if name == "Config" else [*hidden, thing]
        members = {key: member for owner in owners for key, member in vars(owner).items()}
        public = {f"{name}.{k}": v for k, v in members.items() if not k.startswith("_")}
        for title, member in ({name: thing} | public).items():
            lines.append(f"python {title}")
            if inspect.isfunction(member):
                arguments = enumerate(inspect.signature(member).parameters.values())
                lines += [
                    f"python {title}({'*' if a.kind == a.KEYWORD_ONLY else i}: {a.name})"
                    for i, a in arguments
                    if a.name != "self"
                ]
    for name, command in get_command(build_app()).commands.items():
        lines.append(f"command {name}")
        options = [option for p in command.params for option in p.opts + p.secondary_opts]
        lines += [f"command {name} {option}" for option in options if option.startswith("-")]
    tables = {
        name: table
        for name, table in vars(schema).items()
        if isinstance(table, type) and issubclass(table, BaseModel) and name[0] != "_"
    }
    tables |= {name: registered(SOURCES)[name].load().Options for name in driver_names()}
    lines += [
        f"key {name}.{key}"
        for name, table in tables.items()
        if table is not BaseModel
        for key in table.model_fields
    ]
    return sorted(set(lines))


def test_the_public_surface_changes_only_on_purpose():
    files = RELEASED.glob("surface*.txt")
    released, present = {n for f in files for n in f.read_text().splitlines()}, set(surface())
    assert released - present == set(), "users rely on these"
    assert present - released == set(), (
        "add these to a new surface file if they are to stay for good"
    )


def assert_holds(new, old):
    """`new` has all that `old` has, and maybe more keys."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(new[key], value)
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    else:
        assert new == (pytest.approx(old, rel=1e-6, abs=1e-9) if isinstance(old, float) else old)


def messages(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def test_a_config_gives_the_messages_that_it_gave(cli, tmp_path):
    cli("filter", RELEASED / "config-1.toml", "--out", "now.jsonl")
    assert_holds(messages(tmp_path / "now.jsonl"), messages(RELEASED / "estimates-1.jsonl"))


def test_a_checkpoint_resumes(cli, tmp_path):
    shutil.copy(RELEASED / "checkpoint-1.json", tmp_path)
    (tmp_path / "next.csv").write_text("Seconds,Jz,Alt\n0.5,1,\n")
    cli(
        *("run", RELEASED / "config-1.toml", "next.csv", "--publish", "tcp://127.0.0.1:*"),
        *("--checkpoint", "checkpoint-1.json", "--out", "now.jsonl"),
    )
    last = messages(RELEASED / "estimates-1.jsonl")[-1]
    assert_holds(messages(tmp_path / "now.jsonl"), [{k: last[k] for k in ("state", "covariance")}])


def test_a_message_is_read():
    with zmq.Context() as context, context.socket(zmq.XPUB) as service:
        service.linger, service.rcvtimeo = 0, 30_000
        port = service.bind_to_random_port("tcp://127.0.0.1")
        with streamkf.subscribe(f"tcp://127.0.0.1:{port}", "released", timeout=30) as estimates:
            service.recv(), service.recv()
            payload = (RELEASED / "message-1.msgpack").read_bytes()
            service.send_multipart([b"estimate/released/", payload])
            estimate = next(iter(estimates))
    assert estimate.state == {"z": 306.8, "vz": 0, "heading": 3}
    assert estimate.covariance[0, 0] == pytest.approx(400 / 104)
    assert estimate.outputs["flight_level"] == pytest.approx(306.8 / 30.48)


PRESETS = RELEASED / "presets-1"
each_preset = pytest.mark.parametrize(
    "name", [path.stem for path in sorted(PRESETS.glob("*.toml"))]
)


def dotted(table, prefix=""):
    for key, value in table.items():
        yield from (
            dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]
        )


@each_preset
def test_a_preset_keeps_its_names_and_takes_its_old_settings(name):
    old, new = streamkf.load(PRESETS / f"{name}.toml"), streamkf.load(name)
    assert list(new.states)[: len(old.states)] == list(old.states)
    assert old.units.items() <= new.units.items()
    for table in ("inputs", "measurements", "outputs", "parameters", "terms"):
        assert getattr(old, table).keys() <= getattr(new, table).keys()
    settings = dict(dotted(old.as_dict()))
    assert settings.items() <= dict(dotted(streamkf.load(name, settings).as_dict())).items()


@each_preset
def test_a_copy_of_a_preset_keeps_its_numbers(name, interpreted):
    track, _ = filtered(PRESETS / f"{name}.toml", PRESETS / f"{name}.csv")
    saved = json.loads((PRESETS / f"{name}.json").read_text())
    assert_holds(track[-1].to_message(), {key: saved[key] for key in ("state", "covariance")})


@each_preset
def test_a_presets_checkpoint_resumes(name, interpreted):
    saved, estimator = json.loads((PRESETS / f"{name}.json").read_text()), StreamEstimator(name)
    Checkpoint(PRESETS / f"{name}.json", estimator.config).attach(estimator.life)
    message = estimator.step(saved["timestamp"], {}).to_message()
    n = len(saved["state"])  # later states follow those that were released
    message["covariance"] = [row[:n] for row in message["covariance"][:n]]
    assert_holds(message, {key: saved[key] for key in ("state", "covariance", "resets")})
