"""The LDPC encoder's kernel."""

import numpy as np

from transceiver.arrays import Bits, Indices
from transceiver.jit import kernel
from transceiver.simd import BYTE_LANES, load, store

CORE_ROWS = 4


@kernel
def _copy_bits(target: Bits, at: int, source: Bits, start: int, count: int) -> None:
    whole = count - count % BYTE_LANES
    for i in range(0, whole, BYTE_LANES):
        store(target, at + i, load(source, start + i))
    for i in range(whole, count):
        target[at + i] = source[start + i]


@kernel
def encode_rows(
    bits: Bits, edges: Indices, row_starts: Indices, lifting: int, systematic: int, coded_bits: int
) -> Bits:
    """Encode and rate-match `bits`. `edges` [n, 2] holds each circulant's column and shift, row by row."""
    rows = row_starts.size - 1
    # Each column is stored twice in a row, so that a cyclic shift is a plain offset.
    stride = 2 * lifting + BYTE_LANES
    word = np.zeros((systematic + rows) * stride, np.uint8)
    for column in range(-(-bits.size // lifting)):
        count = min(lifting, bits.size - column * lifting)
        for copy in range(2):
            _copy_bits(word, column * stride + copy * lifting, bits, column * lifting, count)

    # In the sum of the core rows all parity cancels but one shift of the first parity column.
    # After that, each row has one unknown: its last column. Unknown columns are still zero.
    parity = np.empty(lifting + BYTE_LANES, np.uint8)
    for step in range(rows):
        row = step - 1 if step < CORE_ROWS else step
        first = row_starts[max(row, 0)]
        end = row_starts[CORE_ROWS] if step == 0 else row_starts[row + 1]
        for i in range(0, lifting, BYTE_LANES):
            check = load(word, edges[first, 0] * stride + edges[first, 1] + i)
            for edge in range(first + 1, end):
                check ^= load(word, edges[edge, 0] * stride + edges[edge, 1] + i)
            store(parity, i, check)
        shift = 0
        if step == 0:
            for edge in range(end):
                if edges[edge, 0] == systematic:
                    shift ^= edges[edge, 1]  # two of the three are equal
        at = (systematic + step) * stride
        _copy_bits(word, at + shift, parity, 0, lifting)
        _copy_bits(word, at, parity, lifting - shift, shift)
        _copy_bits(word, at + lifting + shift, parity, 0, lifting - shift)

    coded = np.empty(coded_bits, np.uint8)
    written, column = 0, 2
    while written < coded_bits:
        count = lifting if column >= systematic else max(0, min(lifting, bits.size - column * lifting))
        count = min(count, coded_bits - written)
        _copy_bits(coded, written, word, column * stride, count)
        written += count
        column = column + 1 if column + 1 < systematic + rows else 2
    return coded
