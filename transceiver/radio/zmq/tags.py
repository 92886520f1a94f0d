"""GNU Radio's tag header, which tells where in the stream a ZMQ message belongs."""

import struct

_HEADER = struct.Struct("<HBQQ")
_MAGIC, _VERSION = 0x5FF0, 1
_PREFIX = struct.pack("<HB", _MAGIC, _VERSION)
_TAG_OFFSET_BYTES = 8

# Values are PMTs: big-endian, each led by a type byte. They have no total length, so must be walked.
_FIXED_BYTES = {0: 0, 1: 0, 3: 4, 4: 8, 5: 16, 6: 0, 11: 8, 13: 8}
_SYMBOL, _UNIFORM_VECTOR = 2, 10
_PAIRS, _SEQUENCES = (7, 9), (8, 12)
_ELEMENT_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)
_MAX_VALUES = 100_000


def tag_header(first_sample: int) -> bytes:
    return _HEADER.pack(_MAGIC, _VERSION, first_sample, 0)


def looks_tagged(message: memoryview) -> bool:
    return len(message) >= _HEADER.size and message[: len(_PREFIX)] == _PREFIX


def read_header(message: memoryview) -> tuple[int, int]:
    """The number of the message's first sample, and the byte at which the samples begin.

    Raises `ValueError` if the header or its tags are malformed.
    """
    if not looks_tagged(message):
        raise ValueError("it has no tag header")
    _, _, first_sample, tags = _HEADER.unpack_from(message)
    at, budget = _HEADER.size, _MAX_VALUES
    try:
        for _ in range(tags):
            at, waiting = at + _TAG_OFFSET_BYTES, 3  # key, value and source
            while waiting:
                at, children = _step_over(message, at)
                waiting, budget = waiting + children - 1, budget - 1
                if budget < waiting:
                    raise ValueError(f"its tags hold more than {_MAX_VALUES} values")
    except (IndexError, struct.error):
        at = len(message) + 1
    if at > len(message):
        raise ValueError("its tags run past its end")
    return first_sample, at


def _step_over(message: memoryview, at: int) -> tuple[int, int]:
    """Where one value's own bytes end, and how many values it contains."""
    kind = message[at]
    if kind in _FIXED_BYTES:
        return at + 1 + _FIXED_BYTES[kind], 0
    if kind == _SYMBOL:
        return at + 3 + struct.unpack_from(">H", message, at + 1)[0], 0
    if kind in _PAIRS:
        return at + 1, 2
    if kind in _SEQUENCES:
        return at + 5, struct.unpack_from(">I", message, at + 1)[0]
    if kind == _UNIFORM_VECTOR:
        element, count, padding = struct.unpack_from(">BIB", message, at + 1)
        return at + 7 + padding + count * _ELEMENT_BYTES[element & 0x7F], 0
    raise ValueError(f"a tag has the unknown type {kind}")
