"""Bits to grid cells and back: code blocks, LDPC and QAM on a given list of positions."""

from typing import NamedTuple

import numpy as np

from transceiver.arrays import Bits, Floats, Indices, Samples
from transceiver.coding.ldpc_decoder import DEFAULT_ITERATIONS, LLR_UNIT, decode_layered
from transceiver.coding.ldpc_encoder import copy_bits, encode_rows
from transceiver.coding.ldpc_graph import MAX_INFORMATION_BITS, Graph, choose_base_graph, make_graph
from transceiver.coding.qam import demodulate, modulate, soft_symbols
from transceiver.jit import kernel


class CodedModulation(NamedTuple):
    """Carries `information_bits` in the cells at `positions`, in code blocks of one size."""

    information_bits: int
    positions: Indices
    bits_per_symbol: int
    blocks: int
    graph: Graph


def plan_coding(information_bits: int, positions: Indices, bits_per_symbol: int) -> CodedModulation:
    """Use as few code blocks as will hold the bits."""
    base_graph = choose_base_graph(information_bits, information_bits / (positions.size * bits_per_symbol))
    blocks = -(-information_bits // MAX_INFORMATION_BITS[base_graph])
    most_coded_bits = -(-positions.size // blocks) * bits_per_symbol
    graph = make_graph(-(-information_bits // blocks), most_coded_bits, base_graph)
    return CodedModulation(information_bits, positions, bits_per_symbol, blocks, graph)


@kernel
def _block_positions(coding: CodedModulation, block: int) -> Indices:
    count = coding.positions.size
    return coding.positions[count * block // coding.blocks : count * (block + 1) // coding.blocks]


@kernel
def write_cells(coding: CodedModulation, bits: Bits, cells: Samples) -> None:
    """Encode [information_bits] into their places in `cells`."""
    size = coding.graph.information_bits
    for block in range(coding.blocks):
        positions = _block_positions(coding, block)
        part = bits[block * size : (block + 1) * size]
        modulate(encode_rows(part, coding.graph, positions.size * coding.bits_per_symbol), positions, cells)


@kernel
def read_cells(coding: CodedModulation, cells: Samples, precision: Floats) -> Bits:
    """Decode [information_bits] from `cells`, whose noise power is 1 / `precision`."""
    size = coding.graph.information_bits
    bits = np.empty(coding.blocks * size, np.uint8)
    for block in range(coding.blocks):
        llrs = demodulate(cells, precision, _block_positions(coding, block), coding.bits_per_symbol)
        # Bare literals would make Numba compile the decoder once more, just for these values.
        decided = decode_layered(llrs, coding.graph, np.int64(1), np.int64(DEFAULT_ITERATIONS))[0]  # type: ignore[arg-type]
        copy_bits(bits[block * size :], decided)
    return bits[: coding.information_bits]


def read_cells_softly(
    coding: CodedModulation,
    cells: Samples,
    precision: Floats,
    mean: Samples,
    variance: Floats,
    iterations: int,
) -> Bits:
    """Like `read_cells`, and write what the decoder believes of each symbol to `mean` and `variance`."""
    parts = []
    for block in range(coding.blocks):
        positions = _block_positions(coding, block)
        llrs = demodulate(cells, precision, positions, coding.bits_per_symbol)
        bits, _, _, posterior = decode_layered(llrs, coding.graph, 1, iterations)
        from_code = np.divide(posterior - llrs, LLR_UNIT, dtype=np.float32)
        mean[positions], variance[positions] = soft_symbols(
            from_code, cells[positions], precision[positions], coding.bits_per_symbol
        )
        parts.append(bits)
    return np.concatenate(parts)[: coding.information_bits]
