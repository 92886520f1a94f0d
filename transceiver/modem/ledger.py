"""Counting frames by their sequence numbers, so that each is delivered once and none goes unnoticed."""

from collections import OrderedDict

from transceiver.modem.frame import SEQUENCE_MODULUS, Frame, ReceiverStats

_REMEMBERED_FRAMES = 4096
_REMEMBERED_STREAMS = 16


class Ledger:
    def __init__(self) -> None:
        self.stats = ReceiverStats()
        self._seen: OrderedDict[tuple[int, int], int | None] = OrderedDict()
        self._latest: OrderedDict[int, int] = OrderedDict()
        self._unnumbered = 0

    def enter(self, frame: Frame) -> bool:
        """Count `frame`. Return False if it is a repeat, as when a radio delivers a buffer twice."""
        if frame.stream_id is None or frame.sequence is None:
            self._unnumbered += 1
        else:
            fingerprint = hash(frame.payload) if frame.ok else None
            if self._is_repeat(frame.stream_id, frame.sequence, fingerprint):
                self.stats.duplicates += 1
                return False
            self._remember(frame.stream_id, frame.sequence, fingerprint)
        if frame.failure:
            self.stats.failures[frame.failure] += 1
        else:
            self.stats.frames_ok += 1
            self.stats.payload_bytes += len(frame.payload)
        return True

    def _is_repeat(self, stream_id: int, sequence: int, fingerprint: int | None) -> bool:
        if (stream_id, sequence) not in self._seen:
            return False
        earlier = self._seen[stream_id, sequence]
        if earlier is None:  # a good copy of a failed frame is welcome, unless it would be out of order
            return fingerprint is None or self._latest.get(stream_id) != sequence
        return fingerprint in (None, earlier)

    def _remember(self, stream_id: int, sequence: int, fingerprint: int | None) -> None:
        latest = self._latest.pop(stream_id, None)
        skipped = 0 if latest is None else (sequence - latest - 1) % SEQUENCE_MODULUS
        if self._unnumbered < skipped < SEQUENCE_MODULUS // 2:
            self.stats.failures["missed"] += skipped - self._unnumbered
        self._unnumbered = 0
        self._latest[stream_id] = sequence
        self._seen[stream_id, sequence] = fingerprint
        if len(self._latest) > _REMEMBERED_STREAMS:
            self._latest.popitem(last=False)
        if len(self._seen) > _REMEMBERED_FRAMES:
            self._seen.popitem(last=False)
