import socket
import threading

import pytest

import streamkf
from streamkf import InputError
from streamkf.cli import check_sources
from streamkf.cli.check_sources import survey_sources
from tests.support import free_port


@pytest.fixture
def survey(tmp_path):
    def survey(text, preset="flight", **settings):
        (path := tmp_path / "log.csv").write_text(text, encoding="utf-8")
        return survey_sources(streamkf.load(preset, {"sources": [str(path)], **settings}))

    return survey


def said(capsys):
    return " ".join(capsys.readouterr().out.split())


def test_what_was_understood_is_shown(survey, capsys):
    head = survey("Vol 3\nTemps (ms);Jz;Alt (ft)\n0;1,5;1000\noops\n20;1;1250\n40;1;\n")
    assert head.times.tolist() == [0, 0.02, 0.04]
    text = said(capsys)
    for fact in (
        "split at semicolons, in utf-8, with decimal commas",
        "header line 2",
        "time 'Temps (ms)', in ms",
        "#3 Alt (ft)",
        "skipped 1 row of text, first on line 4",
        "All 3 samples: from 0 s to 0.04 s, at 50 Hz",
        "altitude 'Alt (ft)', in ft, converted to m 2 values from 304.8 to 381 m",
        "jz 'Jz', with no unit, so taken as g",
        "pitch not found, so it is 0",
    ):
        assert fact in text


def test_an_offered_map_works_as_it_stands(cli, tmp_path):
    (tmp_path / "log.csv").write_text("time,jz,ZP (ft)\n0,1,1000\n1,1,1000\n")
    assert '--map "altitude=ZP (ft)"' in cli("check", "flight", "log.csv", status=2).stdout
    assert "304.8" in cli("check", "flight", "log.csv", "--map", "altitude=ZP (ft)").stdout


def test_columns_are_shown_although_there_is_no_time(survey, capsys):
    with pytest.raises(InputError, match="time=#1"):
        survey("0.5 1 2\n1.5 1 2\n")
    assert "first row 0.5, 1, 2" in said(capsys)


def test_values_all_out_of_range_suggest_the_unit(survey):
    with pytest.raises(InputError, match="hPa"):
        survey("time,pressure (Pa)\n0,861.7\n1,861.6\n", "rocket")


def test_only_the_start_of_a_long_log_is_read(survey, capsys, monkeypatch):
    monkeypatch.setattr(check_sources, "_MOST_SAMPLES", 200)
    head = survey("time,jz,alt\n" + "".join(f"{i},1,2\n" for i in range(5000)))
    assert 200 <= len(head.times) < 500
    assert f"The first {len(head.times)} samples" in said(capsys)


def test_a_log_cannot_drive_the_terminal(survey, capsys):
    survey("time,jz,alt,\x1b[2Jx\n0,1,2,3\n")
    assert "\x1b" not in capsys.readouterr().out


def test_a_silent_live_source_is_given_up_on(monkeypatch):
    monkeypatch.setattr(check_sources, "_SECONDS", 0.2)
    with pytest.raises(InputError, match="nothing arrived"):
        survey_sources(streamkf.load("flight", {"sources": [f"udp://127.0.0.1:{free_port()}"]}))


def test_an_endless_live_source_is_sampled(monkeypatch, capsys):
    monkeypatch.setattr(check_sources, "_SECONDS", 60)
    port, done = free_port(), threading.Event()

    def send():
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            for tick in range(6000):
                sender.sendto(
                    b'{"time": %d, "jz": 1, "alt_ft": 1000}\n' % tick, ("127.0.0.1", port)
                )
                if done.wait(0.01):
                    return

    (sender := threading.Thread(target=send)).start()
    try:
        head = survey_sources(streamkf.load("flight", {"sources": [f"udp://127.0.0.1:{port}"]}))
    finally:
        done.set()
        sender.join()
    assert set(head.values["altitude"]) == {304.8}
    assert "The first" in said(capsys)
