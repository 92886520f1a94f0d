from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.nmea import nmea_log, sentence
from transceiver.errors import InputError
from transceiver.measure.position.gpx import format_gpx
from transceiver.measure.position.load import load_track, parse_track
from transceiver.measure.position.track import Fix, Track, distance_m

NOON_S = datetime(2026, 5, 4, 12, tzinfo=UTC).timestamp()
GPX = """<?xml version="1.0" encoding="UTF-8"?>
<gpx xmlns="http://www.topografix.com/GPX/1/1" xmlns:x="urn:x">
<metadata><time>2020-01-01T00:00:00Z</time><name>Caf\u00e9</name></metadata><trk><trkseg>
<trkpt lat="51.5" lon="-0.25"><ele>12.5</ele><time>2026-05-04T14:00:00+02:00</time>
<extensions><x:speed>3</x:speed></extensions></trkpt>
<trkpt lat="51.501" lon="-0.25"><time>2026-05-04T12:00:10</time><speed>-1</speed></trkpt>
</trkseg></trk></gpx>"""
GPX_FIXES = [Fix(NOON_S, 51.5, -0.25, 12.5, 3), Fix(NOON_S + 10, 51.501, -0.25)]

journeys = st.lists(
    st.builds(
        Fix,
        st.integers(400_000_000, 3_000_000_000).map(float),
        st.floats(-89.9, 89.9),
        st.floats(-179.9, 179.9),
        st.floats(-100, 9000),
        st.floats(0, 300),
    ),
    min_size=1,
    max_size=5,
    unique_by=lambda fix: fix.utc_s,
)


def test_nmea_fields():
    log = sentence("GNGGA,120000.50,3351.000,S,15112.600,E,1,08,0.9,545.4,M,46.9,M,,")
    log += sentence("GNRMC,120000.50,A,3351.000,S,15112.600,E,10.0,084.4,040526,,")
    log += sentence("GNRMC,120001.50,V,,,,,,,040526,,")
    (fix,) = parse_track(log, "log").fixes
    assert (fix.utc_s, fix.altitude_m) == (NOON_S + 0.5, 545.4)
    assert (fix.latitude_deg, fix.longitude_deg, fix.speed_mps) == pytest.approx((-33.85, 151.21, 5.14444))


def test_nmea_runs_through_midnight():
    log = sentence("GPZDA,235959,04,05,2026,,")
    log += "".join(
        sentence(f"GPGGA,{time},0100.0,N,00100.0,W,1,8,1,,M,,M,,") for time in ("235959", "000001")
    )
    assert [fix.utc_s - NOON_S for fix in parse_track(log, "log").fixes] == [43_199, 43_201]


def test_damaged_sentences_are_skipped_and_counted(tmp_path, caplog):
    good, altered, torn = (nmea_log([Fix(NOON_S + second, 10, 20, 0, 0)]) for second in range(3))
    text = good + altered.replace("1000.", "1100.") + torn[:40]
    (tmp_path / "log").write_bytes(b"\xb5b\x01\x00\x81\x00" + text.encode())
    assert load_track(tmp_path / "log").fixes == [Fix(NOON_S, 10, 20, 0, 0)]
    assert "skipped 3 damaged" in caplog.text


@pytest.mark.parametrize(
    "data",
    [GPX.encode(), GPX.encode("utf-16"), GPX.encode("cp1252"), GPX[:-12].encode(), f"\n{GPX}".encode()],
    ids=["clean", "utf-16", "code page", "unfinished", "empty line"],
)
def test_gpx(tmp_path, data):
    (tmp_path / "track").write_bytes(data)
    assert load_track(tmp_path / "track").fixes == GPX_FIXES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,lat,lon\n", "holds no fix"),
        (sentence("GPGGA,120000,0100.0,N,00100.0,W,1,8,1,,M,,M,,"), "no date"),
        ('<gpx><rte><rtept lat="1" lon="2"/></rte></gpx>', "no times"),
        (GPX.replace("51.501", "95"), "line 6: latitude_deg must be from -90 to 90"),
        (GPX.replace("2026-05-04T12", "04/05/2026 12"), "line 6.*not a time"),
        (GPX.replace("</trkseg>", ""), "line 7: mismatched tag"),
        ('<!DOCTYPE gpx [<!ENTITY a "b">]><gpx>&a;</gpx>', "entities"),
        ("<gpx>" + "<a>" * 100, "nested"),
    ],
    ids=lambda value: value[:16],
)
def test_errors_name_the_cause(text, message):
    with pytest.raises(InputError, match=f"track.*{message}"):
        parse_track(text, "track")


@given(journeys, st.sampled_from([nmea_log, format_gpx]))
def test_any_journey_reads_back(fixes, write):
    read = parse_track(write(fixes), "track").fixes
    for fix, original in zip(read, Track(fixes).fixes, strict=True):
        assert fix.utc_s == original.utc_s
        assert distance_m(fix, original) < 0.2


@given(st.sampled_from([GPX, nmea_log(GPX_FIXES), nmea_log(GPX_FIXES).replace("*", ",")]), st.data())
def test_any_damage_gives_a_track_or_an_input_error(text, data):
    start = data.draw(st.integers(0, len(text)))
    damaged = text[:start] + data.draw(st.text(max_size=4)) + text[start + data.draw(st.integers(0, 9)) :]
    try:
        track = parse_track(damaged, "track")
    except InputError as error:
        assert str(error).startswith("track")
    else:
        assert all(track.at(fix.utc_s + 0.5) for fix in track.fixes)


def test_interpolation_derives_speed_and_leaves_gaps_open():
    track = Track([*GPX_FIXES, Fix(NOON_S + 100, 52, 0)])
    middle = track.at(NOON_S + 5)
    assert (middle.latitude_deg, middle.speed_mps) == pytest.approx((51.5005, 11.12), abs=0.01)
    assert [track.at(NOON_S + offset_s) for offset_s in (-5, 50, 105)] == [None] * 3


def test_interpolation_crosses_the_date_line():
    middle = Track([Fix(0, 0, 179.9999), Fix(4, 0, -179.9999)]).at(3)
    assert middle.longitude_deg == pytest.approx(-179.99995, abs=1e-8)
