"""The payload of a `FrameKind.LINK` frame, to bytes and back."""

import struct
from dataclasses import dataclass
from enum import IntEnum

VERSION = 1
NUMBER_MODULUS = 1 << 16
OFFSET_MODULUS = 1 << 32
WINDOW_FRAMES = 255
WINDOW_BYTES = 1 << 20
MAX_MESSAGE_BYTES = 1_000_000
MESSAGE_PREFIX_BYTES = 3

_HEADER = struct.Struct(">BIIHB")
_REPORT = struct.Struct(">HIBbB")
_SEGMENT = struct.Struct(">IH")
_HAS_REPORT = 0x08
_MAX_BITMAP_BYTES = -(-WINDOW_FRAMES // 8)

HEADER_BYTES = _HEADER.size
SEGMENT_HEADER_BYTES = _SEGMENT.size
MIN_FRAME_BYTES = 64
"""Holds the header, the longest report and a little data."""


class MalformedPacket(ValueError):
    """Bytes that no station of this version sends."""


class LaterVersion(MalformedPacket):
    """A packet of a later protocol version, which is the exception's argument."""


class State(IntEnum):
    CALLING = 0
    OPEN = 1
    CLOSED = 2


@dataclass(frozen=True, slots=True)
class Advice:
    """How well a station hears the other, and the index of the MCS that it asks for."""

    mcs_index: int
    sinr_db: float


@dataclass(frozen=True, slots=True)
class Report:
    """The fate of every data frame up to number `horizon`."""

    horizon: int
    missed: int
    """Bit i is set if data frame `horizon - i` did not arrive."""
    limit: int
    """The stream offset below which the reporter has room."""
    advice: Advice

    def encode(self) -> bytes:
        bitmap = self.missed.to_bytes(-(-self.missed.bit_length() // 8))
        half_decibels = round(min(max(2 * self.advice.sinr_db, -128), 127))
        horizon, limit = self.horizon % NUMBER_MODULUS, self.limit % OFFSET_MODULUS
        return _REPORT.pack(horizon, limit, self.advice.mcs_index, half_decibels, len(bitmap)) + bitmap


@dataclass(frozen=True, slots=True)
class Segment:
    """Bytes of the stream, and where they belong."""

    offset: int
    data: bytes


@dataclass(frozen=True, slots=True)
class Packet:
    """Numbers and offsets are reduced to their field's width on encoding; `unwrap` restores them."""

    state: State
    source: int
    destination: int
    number: int
    """This frame's number if it has segments, otherwise that of the last frame that had."""
    outstanding: int
    """How many data frames, back from `number`, the sender has had no report on."""
    report: Report | None = None
    segments: tuple[Segment, ...] = ()

    def encode(self) -> bytes:
        first = VERSION << 4 | (_HAS_REPORT if self.report else 0) | self.state
        number = self.number % NUMBER_MODULUS
        parts = [_HEADER.pack(first, self.source, self.destination, number, self.outstanding)]
        if self.report:
            parts.append(self.report.encode())
        for segment in self.segments:
            parts += [_SEGMENT.pack(segment.offset % OFFSET_MODULUS, len(segment.data)), segment.data]
        return b"".join(parts)


def unwrap(value: int, near: int, modulus: int) -> int:
    """The integer closest to `near` that equals `value` modulo `modulus`."""
    return near + (value - near + modulus // 2) % modulus - modulus // 2


def decode(payload: bytes) -> Packet:
    """Parse a payload or raise `MalformedPacket`. Allocates no more than the payload's own size."""
    if payload and payload[0] >> 4 > VERSION:
        raise LaterVersion(payload[0] >> 4)
    try:
        first, source, destination, number, outstanding = _HEADER.unpack_from(payload)
        if first >> 4 != VERSION or first & 0x07 > max(State) or not source:
            raise MalformedPacket("bad header")
        report, position = _decode_report(payload) if first & _HAS_REPORT else (None, HEADER_BYTES)
        segments = _decode_segments(payload, position)
    except struct.error:
        raise MalformedPacket("cut short") from None
    return Packet(State(first & 0x07), source, destination, number, outstanding, report, segments)


def _decode_report(payload: bytes) -> tuple[Report, int]:
    horizon, limit, mcs_index, half_decibels, size = _REPORT.unpack_from(payload, HEADER_BYTES)
    start = HEADER_BYTES + _REPORT.size
    if size > min(_MAX_BITMAP_BYTES, len(payload) - start):
        raise MalformedPacket("bad bitmap length")
    missed = int.from_bytes(payload[start : start + size])
    return Report(horizon, missed, limit, Advice(mcs_index, half_decibels / 2)), start + size


def _decode_segments(payload: bytes, position: int) -> tuple[Segment, ...]:
    segments = []
    while position < len(payload):
        offset, size = _SEGMENT.unpack_from(payload, position)
        start = position + _SEGMENT.size
        position = start + size
        if not size or position > len(payload):
            raise MalformedPacket("bad segment length")
        segments.append(Segment(offset, payload[start:position]))
    return tuple(segments)
