"""The 5G NR LDPC code of 3GPP TS 38.212, with rate matching at redundancy version 0."""

import functools
from importlib import resources
from typing import NamedTuple

import numpy as np

from transceiver.arrays import Bits, Indices, Llrs
from transceiver.coding.ldpc_decoder import decode_layered
from transceiver.coding.ldpc_encoder import CORE_ROWS, encode_rows
from transceiver.errors import InputError

_SET_OF_LIFTING = {
    base << doubling: index
    for index, base in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for doubling in range(8)
    if base << doubling <= 384
}
_SYSTEMATIC_COLUMNS = {1: 22, 2: 10}
_ROWS = {1: 46, 2: 42}
MAX_INFORMATION_BITS = {1: 8448, 2: 3840}
DEFAULT_ITERATIONS = 30


def choose_base_graph(information_bits: int, rate: float) -> int:
    """The standard's choice: graph 2 for short blocks and low rates, otherwise graph 1."""
    short = information_bits <= 292 or (information_bits <= 3824 and rate <= 0.67)
    return 2 if short or rate <= 0.25 else 1


def _choose_lifting(base_graph: int, information_bits: int) -> int:
    columns = 22
    if base_graph == 2:
        columns = 6 + 2 * (information_bits > 192) + (information_bits > 560) + (information_bits > 640)
    return min(size for size in _SET_OF_LIFTING if columns * size >= information_bits)


@functools.cache
def _base_graph_table(base_graph: int) -> Indices:
    text = resources.files(__package__).joinpath(f"data/base_graph_{base_graph}.csv").read_text()
    return np.loadtxt(text.splitlines(), dtype=np.int32, delimiter=",")


class Decoded(NamedTuple):
    bits: Bits
    """[information_bits] Hard decisions."""
    converged: bool
    """Whether every parity check holds."""
    iterations: int
    posterior: Llrs
    """[coded_bits] What the decoder now believes of each bit that was sent."""


class LdpcCode:
    """One code block: `information_bits` in, `coded_bits` out.

    The first two columns are punctured, fillers are skipped, and the rest is read as a circular buffer,
    so any length is possible. Instances hold no state and may be shared between threads.
    """

    def __init__(
        self,
        information_bits: int,
        coded_bits: int,
        base_graph: int | None = None,
        lifting: int | None = None,
    ) -> None:
        if not 0 < information_bits < coded_bits:
            raise InputError(f"cannot code {information_bits} bits into {coded_bits}")
        self.information_bits, self.coded_bits = information_bits, coded_bits
        self.base_graph = base_graph or choose_base_graph(information_bits, information_bits / coded_bits)
        if information_bits > MAX_INFORMATION_BITS.get(self.base_graph, 0):
            raise InputError(f"base graph {self.base_graph} cannot hold {information_bits} bits")
        self.lifting = size = lifting or _choose_lifting(self.base_graph, information_bits)
        self._systematic = _SYSTEMATIC_COLUMNS[self.base_graph]
        if size not in _SET_OF_LIFTING or not 2 * size <= information_bits <= self._systematic * size:
            raise InputError(f"lifting size {size} does not suit {information_bits} bits")

        parity_bits = coded_bits - (information_bits - 2 * size)
        rows = min(max(-(-parity_bits // size), CORE_ROWS), _ROWS[self.base_graph])
        table = _base_graph_table(self.base_graph)
        all_fillers = (table[:, 1] * size >= information_bits) & (table[:, 1] < self._systematic)
        table = table[(table[:, 0] < rows) & ~all_fillers]
        shifts = table[:, 2 + _SET_OF_LIFTING[size]] % size
        self._edges = np.column_stack([table[:, 1], shifts]).astype(np.int32)
        self._row_starts = np.searchsorted(table[:, 0], np.arange(rows + 1)).astype(np.int32)

    def encode(self, bits: Bits) -> Bits:
        """Return the [coded_bits] to send for [information_bits]."""
        if bits.shape != (self.information_bits,):
            raise InputError(f"expected {self.information_bits} bits, not an array of shape {bits.shape}")
        bits = np.ascontiguousarray(bits, np.uint8)
        return encode_rows(
            bits, self._edges, self._row_starts, self.lifting, self._systematic, self.coded_bits
        )

    def decode(
        self, llrs: Llrs, max_iterations: int = DEFAULT_ITERATIONS, stop_early: bool = True
    ) -> Decoded:
        """Decode [coded_bits] ratios in units of `LLR_UNIT`. Zero means that nothing is known."""
        if llrs.shape != (self.coded_bits,):
            raise InputError(f"expected {self.coded_bits} ratios, not an array of shape {llrs.shape}")
        return Decoded(
            *decode_layered(
                np.ascontiguousarray(llrs, np.int16),
                self._edges,
                self._row_starts,
                self.lifting,
                self._systematic,
                self.information_bits,
                max_iterations,
                stop_early,
            )
        )
