"""Opening a track file, whatever its name ends in."""

import os

from transceiver.config.text import read_text
from transceiver.errors import InputError
from transceiver.measure.position.gpx import parse_gpx
from transceiver.measure.position.nmea import parse_nmea
from transceiver.measure.position.track import Track

MAX_TRACK_BYTES = 128 << 20


def load_track(path: str | os.PathLike[str]) -> Track:
    """Read a GPX file or an NMEA log."""
    return parse_track(read_text(path, limit_bytes=MAX_TRACK_BYTES, line_noise=True), str(path))


def parse_track(text: str, source: str) -> Track:
    parse = parse_gpx if "<gpx" in text[:4096].lower() else parse_nmea
    if not (fixes := parse(text, source)):
        raise InputError(f"{source} holds no fix; give a GPX track, or an NMEA log with RMC sentences")
    return Track(fixes)
