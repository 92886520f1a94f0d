"""The usual case as one kernel: guarded OTFS, from a frame's symbols to its decoded bits.

Python between the stages would cost a third of the time, and would hold the GIL against other workers.
"""

from typing import NamedTuple

import numpy as np

from transceiver.arrays import Bits, Floats, Samples
from transceiver.coding.coded_modulation import CodedModulation, read_cells
from transceiver.dsp.matrix import multiply
from transceiver.jit import kernel
from transceiver.modem.banded import equalise_blocks
from transceiver.modem.estimator import DopplerBases, fit, read_pilots
from transceiver.modem.header import MCS_FIRST_BIT
from transceiver.modem.response import Intervals
from transceiver.simd import LANES, load, store


class LinearPlan(NamedTuple):
    """A waveform's constants."""

    deconvolver: Floats
    pilot_signs: Floats
    pilot_block: Samples
    pilot_energy: float
    dft: Floats
    bases: DopplerBases
    intervals: Intervals
    header: CodedModulation


@kernel
def decode_linear(
    body: Samples, plan: LinearPlan, payload: CodedModulation, mcs_bits: Bits
) -> tuple[Bits, Bits, float, float]:
    """Return the header's bits, the payload's, the noise power and the SINR of the cells.

    The caller guesses the MCS: the payload is decoded only if the header holds `mcs_bits`, and
    otherwise comes back empty.
    """
    at = plan.intervals
    snapshots = read_pilots(body, plan.deconvolver, plan.pilot_signs, at.length)
    polynomials, powers, snapshot_noise, channel_error = fit(snapshots, plan.bases)
    noise = snapshot_noise * plan.pilot_energy
    rows, error = equalise_blocks(
        body, polynomials, powers, noise + channel_error, 1.0, at, plan.pilot_block, plan.pilot_signs
    )
    for i in range(0, rows.size, LANES):
        store(rows, i, load(rows, i) * (1 / (1 - error)))
    cells = multiply(rows, plan.dft, at.number).reshape(-1)
    sinr = (1 - error) / error
    precision = np.full(cells.size, sinr, np.float32)
    header = read_cells(plan.header, cells, precision)
    for i in range(mcs_bits.size):
        if header[MCS_FIRST_BIT + i] != mcs_bits[i]:
            return header, header[:0], noise, sinr
    return header, read_cells(payload, cells, precision), noise, sinr
