"""The discrete Zak transform, and its relations to the DFT.

A sequence [..., K * L] is one period. Its transform Z[..., n, k] has L delay bins n and K Doppler
bins k. Every transform here is unitary, and keeps single precision if given it.
"""

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from transceiver.arrays import Complexes
from transceiver.errors import InputError


def _blocks(sequence: ArrayLike, delay_bins: int) -> Complexes:
    values = np.asarray(sequence)
    if values.ndim == 0 or delay_bins < 1 or not values.shape[-1] or values.shape[-1] % delay_bins:
        raise InputError(f"a sequence of shape {values.shape} does not divide into {delay_bins} delay bins")
    return values.reshape(*values.shape[:-1], values.shape[-1] // delay_bins, delay_bins)


def as_grid(grid: ArrayLike) -> Complexes:
    values = np.asarray(grid)
    if values.ndim < 2 or 0 in values.shape[-2:]:
        raise InputError(f"a grid has the shape [..., delay_bins, doppler_bins], not {values.shape}")
    return values


def _twiddles(delay_bins: int, doppler_bins: int, like: Complexes) -> Complexes:
    turns = np.outer(np.arange(delay_bins), np.arange(doppler_bins)) / (delay_bins * doppler_bins)
    return np.exp(2j * np.pi * turns).astype(np.result_type(like, np.complex64))


def dzt(sequence: ArrayLike, delay_bins: int) -> Complexes:
    """Z[n, k] = sum over l of x[n + l L] exp(-j 2 pi k l / K) / sqrt(K)."""
    return scipy.fft.fft(_blocks(sequence, delay_bins), axis=-2, norm="ortho").swapaxes(-1, -2)


def idzt(grid: ArrayLike) -> Complexes:
    """x[n + l L] = sum over k of Z[n, k] exp(j 2 pi k l / K) / sqrt(K)."""
    blocks = scipy.fft.ifft(as_grid(grid).swapaxes(-1, -2), axis=-2, norm="ortho")
    return blocks.reshape(*blocks.shape[:-2], blocks.shape[-2] * blocks.shape[-1])


def dzt_from_dft(spectrum: ArrayLike, delay_bins: int) -> Complexes:
    """Z[n, k] = sum over l of X[k + l K] exp(j 2 pi (k + l K) n / (K L)) / sqrt(L), for the unitary DFT X."""
    blocks = _blocks(spectrum, delay_bins)
    rows = blocks.reshape(*blocks.shape[:-2], delay_bins, blocks.shape[-2])
    return scipy.fft.ifft(rows, axis=-2, norm="ortho") * _twiddles(delay_bins, blocks.shape[-2], rows)


def dft_from_dzt(grid: ArrayLike) -> Complexes:
    """X[k] = sum over n of Z[n, k] exp(-j 2 pi k n / (K L)) / sqrt(L)."""
    values = as_grid(grid)
    delay_bins, doppler_bins = values.shape[-2:]
    rows = scipy.fft.fft(values * _twiddles(delay_bins, doppler_bins, values).conj(), axis=-2, norm="ortho")
    return rows.reshape(*rows.shape[:-2], delay_bins * doppler_bins)


def quasi_periodic(grid: ArrayLike, n: ArrayLike, k: ArrayLike) -> Complexes:
    """Z[n, k] for any whole numbers: periodic in k, and Z[n + m L, k] = exp(j 2 pi k m / K) Z[n, k]."""
    values = as_grid(grid)
    wraps, delay = np.divmod(n, values.shape[-2])
    doppler = np.mod(k, values.shape[-1])
    return values[..., delay, doppler] * np.exp(2j * np.pi * doppler * wraps / values.shape[-1])
