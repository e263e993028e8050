"""What holds for every protocol."""

import random
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamkf import InputError
from streamkf_drivers.decoders.reading_times import STORED
from tests.drivers.decoders.streams import STREAMS, Bench, cut, numbers, sentence, wit

PROTOCOLS = ("auto", "text", "witmotion", "nmea", "mavlink")
PLACES = st.lists(st.integers(0, 2000), max_size=30)
WORDS = [*',;|\t :=#{}[]"-.\r\n\n\n', "time", "az", "X", "1", "2.5", "1e999", "nan", "m", "°C"]
FIELDS = st.sampled_from(["", "1", "A", "-", "nan", "1e999", "120000.5", "4807.038", "N", "x"])
PIECES = st.one_of(
    st.binary(max_size=40),
    st.lists(st.sampled_from(WORDS), max_size=40).map(lambda words: "".join(words).encode()),
    st.builds(
        lambda stream, start: stream[start : start + 150],
        st.sampled_from(list(STREAMS.values())),
        st.integers(0, 300),
    ),
    st.builds(
        lambda address, fields: sentence(",".join([address, *fields])),
        st.sampled_from(["GPGGA", "GNRMC", "PGRMZ", "LK8EX1", "GGA", "G"]),
        st.lists(FIELDS, max_size=16),
    ),
    st.builds(wit, st.integers(0x50, 0x5A), st.just("8s"), st.binary(min_size=8, max_size=8)),
)


@pytest.mark.parametrize("name", STREAMS)
@given(places=PLACES)
def test_a_stream_cut_anywhere_decodes_as_it_does_whole(name, places):
    whole, pieces = Bench(), Bench()
    expected = whole.decode(STREAMS[name], arrival=STORED)
    found = pieces.decode(*cut(STREAMS[name], places), arrival=STORED)
    assert len(expected) >= 11
    assert repr(found) == repr(expected)
    assert (pieces.counters, pieces.units) == (whole.counters, whole.units)


@pytest.mark.parametrize("name", STREAMS)
def test_the_protocol_is_recognised(name):
    protocol = "text" if name in ("rows", "pairs", "json") else name
    guessed = Bench()
    assert repr(guessed.decode(STREAMS[name])) == repr(
        Bench(protocol=protocol).decode(STREAMS[name])
    )
    assert guessed.details["protocol"] == protocol


@pytest.mark.parametrize("seed", range(3))
def test_noise_gives_no_sample(seed):
    bench = Bench()
    assert bench.decode(random.Random(seed).randbytes(200_000)) == []
    assert bench.counters == {"skipped_bytes": 200_000}


def test_another_device_is_recognised_after_a_connection_ends():
    bench = Bench()
    for name in ("nmea", "json", "mavlink"):
        assert numbers(bench.decode(STREAMS[name])) == numbers(Bench().decode(STREAMS[name]))


@pytest.mark.parametrize("protocol", PROTOCOLS)
@given(pieces=st.lists(PIECES, max_size=12), places=PLACES)
def test_any_bytes_give_numbers_or_our_own_error(protocol, pieces, places):
    stream = b"".join(pieces)
    try:
        samples = Bench(protocol=protocol).decode(*cut(stream, places))
        samples += Bench(protocol=protocol).decode(stream, arrival=STORED)
    except InputError as error:
        assert "there is no time" in str(error)
        return
    receiver = Bench(protocol=protocol).receiver
    samples += [sample for piece in pieces for sample in receiver.feed_datagram(piece, 0.0)]
    for time, values in samples:
        assert {type(time), *map(type, values.values())} == {float}
        assert set(map(type, values)) == {str}


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("start", [b"{", b"$"])
def test_a_line_that_never_ends_takes_no_memory_and_is_counted(protocol, start):
    bench = Bench(protocol=protocol)
    bench.receiver.feed(start, 0.0)
    tracemalloc.start()
    for _ in range(100):
        assert not bench.receiver.feed(b"1" * 50_000, 0.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1_000_000
    bench.receiver.end()
    assert bench.counters in ({"skipped_lines": 1}, {"skipped_bytes": 5_000_001})
