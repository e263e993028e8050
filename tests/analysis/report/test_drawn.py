"""Both kinds of report, made by the real commands and opened in a real browser."""

import json

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.support import wait_until
from tests.view.browser import HOSTILE, body_axes, drag, drawn, marked_times

pytestmark = pytest.mark.usefixtures("interpreted")


def open_report(tab, path):
    tab.goto(path.as_uri())
    tab.wait_for_selector("body[data-drawn]")


def test_a_report_draws_all_its_charts_offline_and_names_stay_text(cli, tab):
    unit = f"</script><!--{HOSTILE}"
    settings = ("--set", f"name={HOSTILE}", "--set", f"states.vz.unit={unit}")
    settings += ("--set", "events.late.when=t > 70", "--set", "events.late.lasting=1")
    settings += ("--set", "states.bias.internal=true")
    cli("report", "flight", "simulated-flight:", "--out", "r.html", *settings)
    open_report(tab, cli.folder / "r.html")
    expect(tab.locator("h1")).to_have_text(HOSTILE)
    expect(tab.locator('[data-chart="estimate:vz"] .ytitle')).to_have_text(unit)
    assert tab.locator("img").count() == 0
    expect(tab.locator('[data-chart="estimate:bias"]')).to_be_hidden()
    tab.get_by_text("The filter's own states").click()
    expect(tab.locator(".card:has(.js-plotly-plot) h3")).to_have_text(
        [
            *("z", "vz", "bias", "vz, against differencing altitude"),
            *("Innovations of altitude", "Whiteness of altitude", "Mahalanobis distance"),
            *("Phase plane", "Trace and eigenvalues of P"),
        ]
    )
    tab.get_by_label("The state up").select_option("bias")
    expect(tab.locator('[data-chart="plane"] .ytitle')).to_contain_text("bias")

    for chart in ("estimate:bias", "rate:vz", "innovation:altitude", "mahalanobis", "covariance"):
        assert pytest.approx(70, abs=0.3) in marked_times(tab, chart)
    assert marked_times(tab, "whiteness:altitude") == marked_times(tab, "plane") == []
    drag(tab, "estimate:z", 69, 72)
    wait_until(lambda: marked_times(tab, "estimate:z") == [pytest.approx(70, abs=0.01)])
    expect(tab.locator('[data-chart="estimate:z"] .label')).to_have_text("late")

    tab.context.grant_permissions(["clipboard-read", "clipboard-write"])
    copy = tab.locator('.card:has(h3:text-is("Events")) button')
    copy.click()
    expect(copy).to_have_text("Copied")
    rows = [line.split("\t") for line in tab.evaluate("navigator.clipboard.readText()").split("\n")]
    assert rows[0][:3] == ["", "at (s)", "known after (s)"]
    assert ["late", "70.00"] in [row[:2] for row in rows]


def test_a_study_draws_the_filters_own_ellipse_around_the_errors(cli, tab):
    result = cli("study", "mobile", "--runs", 500, "--steps", 20, "--json", "--out", "s.html")
    open_report(tab, cli.folder / "s.html")
    inverse = np.linalg.inv(json.loads(result.stdout)["covariance"])
    outline, errors = (np.array(drawn(tab, "plane", name)) for name in ("claimed", "runs"))
    assert np.sum(outline * (inverse @ outline), axis=0) == pytest.approx(5.991, abs=1e-3)
    assert np.mean(np.sum(errors * (inverse @ errors), axis=0) < 5.991) == pytest.approx(
        0.95, abs=0.03
    )
    parts, whole = (drawn(tab, "Variance of v", n)[1] for n in ("Var(estimate) + P", "Var(x)"))
    assert parts == pytest.approx(whole, rel=0.2)
    expect(tab.locator("#verdict h2")).to_have_text("The filter is honest")


def test_a_study_of_one_state_counts_its_errors(cli, tab):
    (cli.folder / "one.toml").write_text(
        '[states]\nx = { std = 1 }\n[measurements]\ny = { equals = "x", std = 1 }\n'
    )
    cli("study", "one.toml", "--steps", 3, "--out", "s.html")
    open_report(tab, cli.folder / "s.html")
    peak = max(drawn(tab, "histogram", "the filter's claim")[1])
    assert peak == pytest.approx((2 * np.pi / 4) ** -0.5, rel=1e-3)  # P = 1 / (1 + 3)


def test_a_body_turns_as_its_gyroscope_says_over_a_track_of_one_scale(cli, tab):
    (cli.folder / "body.toml").write_text(
        "[states]\npose = { rotation = true, std = 0.01 }\n"
        "east = { std = 9, noise = 9 }\nnorth = { std = 9, noise = 9 }\n"
        '[inputs]\ngyro = { vector = ["gx", "gy", "gz"] }\n[derivatives]\npose = "gyro"\n'
        '[measurements]\nx = { equals = "east", std = 0.1 }\n'
        'stays = { equals = "north", pseudo = true, std = 0.1 }\n'
    )
    # A quarter turn about the body's z, and then one about its x, with a rest around each.
    rates = [(0, 0), (0, np.pi / 2), (0, 0), (0, 0), (np.pi / 2, 0), (0, 0), (0, 0)]
    rows = (f"{t},{gx},0,{gz},{t}\n" for t, (gx, gz) in enumerate(rates))
    (cli.folder / "log.csv").write_text("time,gx,gy,gz,x\n" + "".join(rows))
    cli("report", "body.toml", "log.csv", "--out", "r.html")
    open_report(tab, cli.folder / "r.html")
    assert body_axes(tab) == ["E", "N", "Up"]
    tab.get_by_role("slider").fill("3")
    assert body_axes(tab) == ["N", "-E", "Up"]
    tab.get_by_label("Speed").select_option("16")
    tab.get_by_role("button", name="Play").click()
    expect(tab.locator(".player span")).to_have_text("6.00 s")
    assert body_axes(tab) == ["N", "Up", "E"]

    across, up = tab.locator('[data-chart="track"] .js-plotly-plot').evaluate(
        "({ _fullLayout: { xaxis, yaxis } }) => [xaxis, yaxis].map((a) => a.l2p(1) - a.l2p(0))"
    )
    assert across == pytest.approx(-up, rel=0.01)
    assert "stays" not in " ".join(tab.locator("h3, td").all_text_contents())
