from streamkf.charts.events import Event, marks
from tests.view.rig import marked


def test_thinning_keeps_the_rare_event_and_the_whole_reach_of_the_frequent_one():
    ticks = [Event(k / 10, "tick", 0) for k in range(5000)]
    kept = marked(marks([*ticks, Event(123.45, "apogee", 1)], 100))
    assert 50 < len(kept) <= 110
    assert (123.45, "apogee") in kept
    assert kept == sorted(kept)
    assert (kept[0][0], kept[-1][0]) == (0, 499.9)
