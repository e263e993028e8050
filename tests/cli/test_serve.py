"""`streamkf serve`, as a process with a subscriber."""

import signal
import sys
from collections import defaultdict

import msgpack
import pytest
import zmq

import streamkf
from tests.support import free_endpoint, read_estimates

pytestmark = pytest.mark.usefixtures("interpreted")

MODEL = """
[states]
x = { initial = 0, std = 2 }
[measurements]
x = { equals = "x", std = 2 }
"""


def write_config(cli, name, source, top=""):
    (cli.folder / f"{name}.toml").write_text(f'sources = ["{source}"]\n{top}\n{MODEL}')
    return f"{name}.toml"


def final_states(estimates):
    """Return, by stream, how many estimates there were and the last one's state."""
    states = defaultdict(list)
    for estimate in estimates:
        assert estimate.seq == len(states[estimate.stream])
        states[estimate.stream].append(estimate.state["x"])
    return {name: (len(x), pytest.approx(x[-1])) for name, x in states.items()}


def test_files_and_keys_share_a_socket_and_outlive_a_failure(cli):
    (cli.folder / "one.csv").write_text("time,reading\n0,6\n1,6\n")
    rows = [f"{i + 1000 * k},{key},{k}" for i in range(299) for k, key in enumerate(["a/b", "007"])]
    (cli.folder / "fleet.csv").write_text("\n".join(["time,Unit,reading", *rows]))
    configs = [
        write_config(cli, "broken", "absent.csv"),
        write_config(cli, "one", "one.csv"),
        write_config(cli, "fleet", "fleet.csv", 'key = "unit"'),
    ]
    endpoint = free_endpoint()
    options = "--publish", endpoint, "--speed", "max", "--wait", 1, "--map", "x=reading"
    process = cli.start("serve", *configs, *options)
    with streamkf.subscribe(endpoint, timeout=60) as subscription:
        # With equal variances, the prior counts as one more reading of 0.
        expected = {"one": (2, 4), "fleet/a%2Fb": (299, 0), "fleet/007": (299, 299 / 300)}
        assert final_states(subscription) == expected
    assert "absent.csv: no such file" in subscription.status["broken"]["error"]
    errors = process.communicate(timeout=60)[1]
    assert process.returncode == 2 and "1 of 3 failed: broken." in errors
    assert "fleet (2 keys): 598 estimates from 598 samples" in errors


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGTERM")
def test_a_live_feed_with_keys_runs_until_it_is_stopped(cli):
    endpoint = free_endpoint()
    with zmq.Context() as context, context.socket(zmq.XPUB) as devices:
        devices.rcvtimeo = 60_000
        port = devices.bind_to_random_port("tcp://127.0.0.1")
        config = write_config(cli, "fleet", f"zmq+tcp://127.0.0.1:{port}", 'key = "id"')
        process = cli.start("serve", config, "--publish", endpoint, "--wait", 1)
        subscription = streamkf.subscribe(endpoint, "fleet/8", timeout=60)
        devices.recv()
        for i in range(3):
            for key in (7, 8):
                devices.send(msgpack.packb({"timestamp": 100 * key + i, "id": key, "x": key}))
        estimates = []
        for estimate in subscription:
            estimates.append(estimate)
            if len(estimates) == 3:
                process.send_signal(signal.SIGTERM)
    assert final_states(estimates) == {"fleet/8": (3, 6)}
    assert "6 estimates from 6 samples" in process.communicate(timeout=60)[1]
    assert process.returncode == 0


def test_it_does_not_wait_for_subscribers_when_nothing_is_left(cli):
    config = write_config(cli, "broken", "absent.csv")
    result = cli("serve", config, "--publish", free_endpoint(), "--wait", 1, status=2)
    assert "absent.csv: no such file" in result.stderr


def test_two_streams_cannot_share_a_name(cli):
    configs = [write_config(cli, name, "log.csv", 'name = "rig"') for name in "ab"]
    assert "'rig' is also the name of a.toml" in cli("serve", *configs, status=2).stderr


def test_it_writes_a_file_for_each_config_but_never_over_an_input(cli):
    (cli.folder / "one.csv").write_text("time,id,x\n0,a,6\n1,b,8\n")
    configs = write_config(cli, "one", "one.csv"), write_config(cli, "two", "one.csv", 'key = "id"')
    serve = "serve", *configs, "--speed", "max", "--publish", free_endpoint(), "--out"
    cli(*serve, "out")
    assert read_estimates(cli.folder / "out/one.csv")["x"] == pytest.approx([3, 14 / 3])
    assert read_estimates(cli.folder / "out/two.csv")[["id", "x"]].tolist() == [("a", 3), ("b", 4)]
    assert "is an input" in cli(*serve, ".", status=2).stderr
