"""What an operation on sequences does to their Zak transforms [..., L, K]."""

import math

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from transceiver.arrays import Complexes
from transceiver.errors import InputError
from transceiver.zak.overlay import isfft, sfft
from transceiver.zak.transform import as_grid, dft_from_dzt, dzt_from_dft, quasi_periodic


def _pair(first: ArrayLike, second: ArrayLike) -> tuple[Complexes, Complexes, int, int]:
    a, b = as_grid(first), as_grid(second)
    if a.shape[-2:] != b.shape[-2:]:
        raise InputError(f"the grids differ in size: {a.shape[-2:]} and {b.shape[-2:]}")
    return a, b, a.shape[-2], a.shape[-1]


def shift(grid: ArrayLike, samples: int) -> Complexes:
    """The transform of x[n - samples]: Z[n - samples, k], with the phase that wrapping brings."""
    delay_bins, doppler_bins = as_grid(grid).shape[-2:]
    return quasi_periodic(grid, np.arange(delay_bins)[:, None] - samples, np.arange(doppler_bins))


def modulate(first: ArrayLike, second: ArrayLike) -> Complexes:
    """The transform of x[n] y[n]: sum over l of Zx[n, l] Zy[n, k - l] / sqrt(K)."""
    a, b, _, doppler_bins = _pair(first, second)
    return scipy.fft.ifft(scipy.fft.fft(a) * scipy.fft.fft(b)) / math.sqrt(doppler_bins)


def convolve(first: ArrayLike, second: ArrayLike) -> Complexes:
    """The transform of the circular convolution of x and y: sqrt(K) sum over m of Zx[m, k] Zy[n - m, k]."""
    a, b, delay_bins, doppler_bins = _pair(first, second)
    return dzt_from_dft(math.sqrt(delay_bins * doppler_bins) * dft_from_dzt(a) * dft_from_dzt(b), delay_bins)


def inner_products(first: ArrayLike, second: ArrayLike) -> Complexes:
    """[..., K, L] The product <x, y_ml>, where y_ml[n] = y[n - m L] exp(j 2 pi l n / L), from Zx conj(Zy)."""
    a, b, delay_bins, doppler_bins = _pair(first, second)
    return math.sqrt(delay_bins * doppler_bins) * isfft(a * b.conj())


def product_from_inner_products(products: ArrayLike) -> Complexes:
    """Zx conj(Zy) from the [..., K, L] result of `inner_products`."""
    return sfft(products) / math.sqrt(math.prod(as_grid(products).shape[-2:]))
