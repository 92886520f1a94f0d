"""UTC, as seconds since 1970 in the code and as ISO 8601 in files."""

from datetime import UTC, datetime

from transceiver.config.quantity import shorten
from transceiver.errors import InputError


def format_utc(utc_s: float, timespec: str = "milliseconds") -> str:
    return datetime.fromtimestamp(utc_s, UTC).isoformat(timespec=timespec).replace("+00:00", "Z")


def parse_utc(value: object) -> float:
    """Read an ISO 8601 date and time. One that names no zone is taken as UTC, never as local time."""
    try:
        moment = datetime.fromisoformat(str(value).strip().upper().removesuffix("UTC").strip())
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    except (ValueError, OverflowError):
        raise InputError(f"{shorten(value)} is not a time such as 2026-05-04T09:30:00Z") from None
