"""Bits to grid cells and back: code blocks, LDPC and QAM on a given list of positions."""

import itertools

import numpy as np

from transceiver.arrays import Bits, Floats, Indices, Samples
from transceiver.coding.ldpc import DEFAULT_ITERATIONS, MAX_INFORMATION_BITS, LdpcCode, choose_base_graph
from transceiver.coding.ldpc_decoder import LLR_UNIT
from transceiver.coding.qam import demodulate, modulate, soft_symbols


class CodedModulation:
    """Carries `information_bits` in the cells at `positions`, in as few equal code blocks as will do."""

    def __init__(self, information_bits: int, positions: Indices, bits_per_symbol: int) -> None:
        self.information_bits, self.positions = information_bits, positions
        self.bits_per_symbol = bits_per_symbol
        graph = choose_base_graph(information_bits, information_bits / (positions.size * bits_per_symbol))
        count = -(-information_bits // MAX_INFORMATION_BITS[graph])
        bit_edges = [information_bits * block // count for block in range(count + 1)]
        cell_edges = [positions.size * block // count for block in range(count + 1)]
        self._blocks = [
            (
                slice(first, end),
                positions[start:stop],
                LdpcCode(end - first, (stop - start) * bits_per_symbol, graph),
            )
            for (first, end), (start, stop) in zip(
                itertools.pairwise(bit_edges), itertools.pairwise(cell_edges), strict=True
            )
        ]

    def write(self, bits: Bits, cells: Samples) -> None:
        """Encode [information_bits] into their places in `cells`."""
        for span, positions, code in self._blocks:
            modulate(code.encode(bits[span]), positions, cells)

    def read(self, cells: Samples, precision: Floats) -> Bits:
        """Decode [information_bits] from `cells`, whose noise power is 1 / `precision`."""
        parts = [
            code.decode(demodulate(cells, precision, positions, self.bits_per_symbol)).bits
            for _, positions, code in self._blocks
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def read_soft(
        self,
        cells: Samples,
        precision: Floats,
        mean: Samples,
        variance: Floats,
        max_iterations: int = DEFAULT_ITERATIONS,
    ) -> Bits:
        """Like `read`, and write what the decoder believes of each symbol to `mean` and `variance`."""
        parts = []
        for _, positions, code in self._blocks:
            llrs = demodulate(cells, precision, positions, self.bits_per_symbol)
            decoded = code.decode(llrs, max_iterations)
            from_code = np.divide(decoded.posterior - llrs, LLR_UNIT, dtype=np.float32)
            mean[positions], variance[positions] = soft_symbols(
                from_code, cells[positions], precision[positions], self.bits_per_symbol
            )
            parts.append(decoded.bits)
        return np.concatenate(parts)
