"""Square Gray QAM of unit power, labelled as in 3GPP TS 38.211.

Bits lie in planes: bit j of symbol i is element `j * symbols + i`. Even planes choose I and odd
planes Q, the sturdiest first. Reading a code block in this order is the standard's bit interleaver.
"""

import math

import numpy as np

from transceiver.arrays import Bits, Floats, Indices, Llrs, Samples
from transceiver.coding.ldpc_decoder import LLR_UNIT, MAX_LLR
from transceiver.jit import kernel
from transceiver.simd import LANES, imag, load, maximum, minimum, real, store, where_less


@kernel
def _half_spacing(bits_per_symbol: int) -> float:
    return math.sqrt(1.5 / ((1 << bits_per_symbol) - 1))


@kernel
def modulate(bits: Bits, positions: Indices, cells: Samples) -> None:
    """Write symbol i of `bits` [bits_per_symbol * n] to `cells[positions[i]]`."""
    count = positions.size
    bits_per_symbol = bits.size // count
    levels = np.zeros((2, count), np.float32)
    for plane in range(bits_per_symbol - 1, -1, -1):
        level, chosen = levels[plane % 2], bits[plane * count :]
        centre = np.float32(1 << (bits_per_symbol - 1 - plane) // 2)
        for i in range(count):
            level[i] = level[i] - centre if chosen[i] else centre - level[i]
    scale = np.float32(_half_spacing(bits_per_symbol))
    for i in range(count):
        cells[np.uint32(positions[i])] = complex(scale * levels[0, i], scale * levels[1, i])


@kernel
def demodulate(cells: Samples, precision: Floats, positions: Indices, bits_per_symbol: int) -> Llrs:
    """Max-log ratios [bits_per_symbol * n] for `cells[positions]`; `precision` is 1 / noise power."""
    count = positions.size
    symbols = np.zeros(count + LANES, np.complex64)
    weights = np.zeros(count + LANES, np.float32)
    for i in range(count):
        at = np.uint32(positions[i])
        symbols[i], weights[i] = cells[at], precision[at]

    spacing = _half_spacing(bits_per_symbol)
    llrs = np.empty(bits_per_symbol * count + LANES, np.int16)
    # Backwards, so that each plane's start overwrites the padding of the plane before.
    for i in range((count - 1) // LANES * LANES, -1, -LANES):
        symbol = load(symbols, i) * (1 / spacing)
        weight = load(weights, i) * (4 * spacing * spacing * LLR_UNIT)
        for axis in range(2):
            level = imag(symbol) if axis else real(symbol)
            for plane in range(axis, bits_per_symbol, 2):
                # The sign bit's ratio steepens past each further level; folding then leaves the same
                # problem with half as many levels.
                centre = 1 << (bits_per_symbol - 1 - plane) // 2
                distance = size = abs(level)
                for boundary in range(2, 2 * centre, 2):
                    size += maximum(distance - boundary, 0.0)
                size = minimum(maximum(size * weight + 0.5, 0.0), MAX_LLR)
                store(llrs, plane * count + i, where_less(level, 0.0, -size, size))
                level = centre - distance
    return llrs[: bits_per_symbol * count]


def constellation_levels(bits_per_symbol: int) -> tuple[Floats, Bits]:
    """The [levels] of one axis and their [levels, bits_per_symbol / 2] labels."""
    depth = bits_per_symbol // 2
    labels = (np.arange(1 << depth)[:, None] >> np.arange(depth) & 1).astype(np.uint8)
    levels = np.zeros(1 << depth)
    for plane in reversed(range(depth)):
        levels = (1 - 2.0 * labels[:, plane]) * ((1 << depth - 1 - plane) - levels)
    return (levels / math.sqrt(2 * np.mean(levels**2))).astype(np.float32), labels


def soft_symbols(
    code_llrs: Floats, symbols: Samples, precision: Floats, bits_per_symbol: int
) -> tuple[Samples, Floats]:
    """Mean and variance [n] of each symbol, given what the code says and what the channel says.

    `code_llrs` [bits_per_symbol * n] are in natural units and leave out the bit's own observation;
    `symbols` [n] were observed with noise power 1 / `precision` [n].
    """
    levels, labels = constellation_levels(bits_per_symbol)
    observed = np.stack([symbols.real, symbols.imag]).ravel()
    score = -labels.astype(np.float32) @ code_llrs.reshape(bits_per_symbol // 2, -1)
    score -= np.tile(precision, 2) * (observed - levels[:, None]) ** 2
    # The floor keeps exp away from subnormal numbers, which are very slow.
    probability = np.exp(np.maximum(score - score.max(axis=0), -40))
    probability /= probability.sum(axis=0)
    mean = levels @ probability
    variance = np.maximum(levels**2 @ probability - mean**2, 0).reshape(2, -1).sum(axis=0)
    return (mean[: symbols.size] + 1j * mean[symbols.size :]).astype(np.complex64), variance
