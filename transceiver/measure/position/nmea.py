"""NMEA 0183 logs: RMC, GGA and ZDA sentences from any talker."""

import functools
import logging
import operator
import re
from dataclasses import replace
from datetime import UTC, datetime

from transceiver.errors import InputError
from transceiver.measure.position.track import Fix

_DAY_S = 86_400
_KNOT_MPS = 1852 / 3600
_SENTENCE = re.compile(r"\$([A-OQ-Z][A-Z](?:RMC|GGA|ZDA),[^$*\n]*)(?:\*([0-9A-F]{2}))?")
_log = logging.getLogger(__name__)


def parse_nmea(text: str, source: str) -> list[Fix]:
    """Return one fix for each instant. Damaged sentences, which every serial log has, are skipped."""
    log = _Log()
    sentences = _SENTENCE.findall(text.upper())
    # Where the receiver sends checksums, a sentence without one was cut short.
    checked = any(checksum for _, checksum in sentences)
    damaged = 0
    for body, checksum in sentences:
        try:
            if checked and int(checksum, 16) != functools.reduce(operator.xor, body.encode()):
                raise ValueError("wrong checksum")
            log.add(body.split(","))
        except (ValueError, IndexError, OverflowError):
            damaged += 1
    if log.undated and not log.fixes:
        raise InputError(f"{source} has positions but no date; log RMC or ZDA sentences too")
    if damaged:
        _log.warning("%s: skipped %d damaged NMEA sentences of %d", source, damaged, len(sentences))
    return list(log.fixes.values())


class _Log:
    """Joins the sentences of each instant: RMC has the date and speed, GGA the height."""

    def __init__(self) -> None:
        self.fixes: dict[float, Fix] = {}
        self.undated: list[Fix] = []
        self._latest_utc_s: float | None = None

    def add(self, fields: list[str]) -> None:
        kind = fields[0][2:]
        if kind == "RMC" and fields[2] == "A":
            day, month, year = (int(fields[9][start : start + 2]) for start in (0, 2, 4))
            utc_s = self._set_date(year + (1900 if year >= 80 else 2000), month, day, fields[1])
            speed_mps = float(fields[7]) * _KNOT_MPS if fields[7] else None
            self._keep(Fix(utc_s, *_position(fields[3:7]), speed_mps=speed_mps))
        elif kind == "GGA" and fields[6] not in ("", "0"):
            altitude_m = float(fields[9]) if fields[9] else None
            self.undated.append(Fix(_time_of_day_s(fields[1]), *_position(fields[2:6]), altitude_m))
        elif kind == "ZDA" and fields[4]:
            self._set_date(int(fields[4]), int(fields[3]), int(fields[2]), fields[1])
        while self.undated and self._latest_utc_s is not None:
            fix = self.undated.pop()
            # The nearest such time of day, so that a log may run through midnight.
            days = round((self._latest_utc_s - fix.utc_s) / _DAY_S)
            self._keep(replace(fix, utc_s=days * _DAY_S + fix.utc_s))

    def _set_date(self, year: int, month: int, day: int, time: str) -> float:
        self._latest_utc_s = datetime(year, month, day, tzinfo=UTC).timestamp() + _time_of_day_s(time)
        return self._latest_utc_s

    def _keep(self, fix: Fix) -> None:
        earlier = self.fixes.get(fix.utc_s, fix)
        self.fixes[fix.utc_s] = replace(
            fix,
            altitude_m=earlier.altitude_m if fix.altitude_m is None else fix.altitude_m,
            speed_mps=earlier.speed_mps if fix.speed_mps is None else fix.speed_mps,
        )


def _time_of_day_s(field: str) -> float:
    if not (found := re.fullmatch(r"([01]\d|2[0-3])([0-5]\d)([0-6]\d(?:\.\d*)?)", field)):
        raise ValueError("not hhmmss")
    return 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3])


def _position(fields: list[str]) -> tuple[float, float]:
    latitude, north_south, longitude, east_west = fields
    return _degrees(latitude, north_south, ("N", "S")), _degrees(longitude, east_west, ("E", "W"))


def _degrees(field: str, side: str, sides: tuple[str, str]) -> float:
    if not (found := re.fullmatch(r"(\d{1,3})([0-5]\d(?:\.\d*)?)", field)):
        raise ValueError("not dddmm.mm")
    return (1, -1)[sides.index(side)] * (int(found[1]) + float(found[2]) / 60)
