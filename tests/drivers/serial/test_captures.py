import numpy as np
import pytest
from pytest import approx

from streamkf import InputError
from tests.drivers.decoders.streams import pressure_frames, pressures, source_for
from tests.support import read_estimates


async def replay(uri, **options):
    source = source_for(uri, **options)
    await source.open()
    try:
        return source, [sample async for batch in source.batches() for sample in batch]
    finally:
        await source.close()


async def test_a_capture_is_replayed_whole_at_its_rate(tmp_path):
    (path := tmp_path / "capture.bin").write_bytes(b"".join(pressure_frames("witmotion", 25_000)))
    source, samples = await replay(f"serial:{path}", rate=200)
    assert (source.live, source.progress) == (False, 1)
    assert pressures(samples) == list(range(25_000))
    assert [time for time, _ in samples] == [n / 200 for n in range(25_000)]


async def test_a_tlogs_stamps_are_no_loss_even_where_they_look_like_frames(tmp_path):
    stamp = b"\x00\x05\xfe\x09\xfd\x00\x00\xfe"
    (path := tmp_path / "flight.tlog").write_bytes(
        stamp.join([b"", *pressure_frames("mavlink1", 50)])
    )
    source, samples = await replay(path)
    assert (pressures(samples), source.counters) == (list(range(50)), {})


@pytest.mark.parametrize(
    ("data", "problem"), [(b"", "it is empty"), (bytes(range(128, 256)), "its bytes are not")]
)
async def test_a_capture_of_nothing_says_so(tmp_path, data, problem):
    (path := tmp_path / "capture").write_bytes(data)
    with pytest.raises(InputError, match=f"holds no sample: {problem}"):
        await replay(f"serial:{path}")


def test_a_real_quadcopter_survives_its_reboot(cli, real_data):
    result = cli("filter", "rocket", real_data / "mavlink/flight.tlog", "--out", "out.csv")
    assert "restarts: 1;" in result.stderr
    estimates = read_estimates(cli.folder / "out.csv")
    (last,) = np.flatnonzero(np.diff(estimates["timestamp"]) < 0)
    after = estimates[last + 1 :]
    peak = after[after["z"].argmax()]
    assert peak["timestamp"] == approx(448, abs=1)
    assert peak["z"] - after["z"][0] == approx(11.8, abs=1.5)


async def test_real_receivers(real_data):
    _, mixed = await replay(f"serial:{real_data}/nmea/pygpsdata-mixed.log")
    assert [(time, values["altitude"]) for time, values in mixed] == [(38473, 65.4), (38474, 65.2)]
    _, (rmc, gga, gst, garmin) = await replay(f"serial:{real_data}/nmea/pygpsdata-nmea4.log")
    assert rmc.values["latitude"] == approx(53 + 27.03942 / 60)
    assert (gga.time, gga.values["altitude"]) == (38167, 56)
    assert gst == (38167, {"accuracy": approx(20.0125)})  # 15 m north and 24 m east
    assert garmin.values == {"pressure_altitude": approx(246 * 0.3048)}
    with pytest.raises(InputError, match="speaks nmea, but sends no fix"):
        await replay(f"serial:{real_data}/nmea/pygpsdata-nmeastartup.log")
