"""OTFS as an overlay on pulse-shaping OFDM with K symbols of L subcarriers.

Pulses are one period [K * L], and None is the rectangular pulse. The modulator and demodulator work
in the time-frequency domain throughout, so that their equality with the DZT is a result and not a
construction.
"""

import math

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from transceiver.arrays import Complexes, Reals
from transceiver.errors import InputError
from transceiver.zak.transform import as_grid, dzt, idzt

_LEAST_PULSE_GAIN = 1e-8


def isfft(grid: ArrayLike) -> Complexes:
    """a[m, l] = sum over n, k of Z[n, k] exp(j 2 pi (m k / K - l n / L)) / sqrt(K L), as [..., K, L]."""
    return scipy.fft.fft(scipy.fft.ifft(as_grid(grid).swapaxes(-1, -2), axis=-2, norm="ortho"), norm="ortho")


def sfft(symbols: ArrayLike) -> Complexes:
    """The inverse of `isfft`."""
    delays = scipy.fft.ifft(as_grid(symbols), norm="ortho")
    return scipy.fft.fft(delays, axis=-2, norm="ortho").swapaxes(-1, -2)


def rectangular_pulse(delay_bins: int, doppler_bins: int) -> Reals:
    return (np.arange(delay_bins * doppler_bins) < delay_bins) / math.sqrt(delay_bins)


def dual_pulse(pulse: ArrayLike, delay_bins: int) -> Complexes:
    """The receive pulse that is biorthogonal to `pulse`: K L Zg conj(Zgamma) = 1."""
    grid = dzt(pulse, delay_bins)
    if not np.abs(grid).min() > _LEAST_PULSE_GAIN * np.abs(grid).max():
        raise InputError("this pulse's Zak transform has a zero, so no pulse is biorthogonal to it")
    return idzt(1 / (grid.shape[-1] * delay_bins * grid.conj()))


def _pulse_blocks(pulse: ArrayLike, symbols: int, subcarriers: int) -> list[tuple[int, Complexes]]:
    """The pulse's blocks of L samples that are not all zero, each with its number."""
    values = np.asarray(pulse)
    if values.shape != (symbols * subcarriers,):
        raise InputError(
            f"the pulse must be one period of {symbols * subcarriers} samples, not {values.shape}"
        )
    blocks = math.sqrt(subcarriers) * values.reshape(symbols, subcarriers)
    return [(number, block) for number, block in enumerate(blocks) if block.any()]


def ofdm_modulate(symbols: ArrayLike, pulse: ArrayLike | None = None) -> Complexes:
    """s[n] = sum over m, l of a[m, l] g[n - m L] exp(j 2 pi l n / L), from [..., K, L]."""
    blocks = scipy.fft.ifft(as_grid(symbols), norm="ortho")
    if pulse is not None:
        parts = _pulse_blocks(pulse, *blocks.shape[-2:])
        blocks = sum((np.roll(blocks, late, axis=-2) * part for late, part in parts), np.zeros_like(blocks))
    return blocks.reshape(*blocks.shape[:-2], -1)


def ofdm_demodulate(sequence: ArrayLike, subcarriers: int, pulse: ArrayLike | None = None) -> Complexes:
    """[..., K, L] The inner products of `sequence` with the pulse at each time and subcarrier."""
    values = np.asarray(sequence)
    if values.ndim == 0 or subcarriers < 1 or values.shape[-1] % subcarriers:
        raise InputError(f"a sequence of shape {values.shape} does not divide into symbols of {subcarriers}")
    blocks = values.reshape(*values.shape[:-1], -1, subcarriers)
    if pulse is not None:
        parts = _pulse_blocks(pulse, *blocks.shape[-2:])
        blocks = sum(
            (np.roll(blocks, -late, axis=-2) * part.conj() for late, part in parts), np.zeros_like(blocks)
        )
    return scipy.fft.fft(blocks, norm="ortho")
