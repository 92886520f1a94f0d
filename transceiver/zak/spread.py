"""How a doubly dispersive channel spreads a symbol over the delay-Doppler grid.

Delays are in symbol periods T, and Doppler shifts in bins of 1 / (K L T). Neither need be whole.
"""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from transceiver.arrays import Complexes, Reals
from transceiver.zak.properties import convolve, modulate
from transceiver.zak.transform import as_grid, dzt


def raised_cosine(time_symbols: ArrayLike, rolloff: float) -> Reals:
    """The Nyquist pulse that a square-root raised cosine and its matched filter make together."""
    t = np.asarray(time_symbols, float)
    return np.sinc(t) * np.pi / 4 * (np.sinc(rolloff * t + 0.5) + np.sinc(rolloff * t - 0.5))


def dirichlet(offset_bins: ArrayLike, doppler_bins: int) -> Complexes:
    """V[k] = sum over l < K of exp(-j 2 pi k l / K) / sqrt(K): a Doppler shift's leakage k bins away."""
    k = (np.asarray(offset_bins, float) + doppler_bins / 2) % doppler_bins - doppler_bins / 2
    size = math.sqrt(doppler_bins) * np.sinc(k) / np.sinc(k / doppler_bins)
    return size * np.exp(-1j * np.pi * k * (doppler_bins - 1) / doppler_bins)


def doppler_spread(doppler: float, delay_bins: int, doppler_bins: int) -> Complexes:
    """[L, K] The transform of exp(j 2 pi doppler n / (K L)), in closed form."""
    ramp = np.exp(2j * np.pi * doppler * np.arange(delay_bins) / (delay_bins * doppler_bins))
    return np.outer(ramp, dirichlet(np.arange(doppler_bins) - doppler, doppler_bins))


def delay_spread(delay: float, rolloff: float, delay_bins: int, doppler_bins: int) -> Complexes:
    """[L, K] The transform of the raised cosine at `delay`, sampled, and cut to L / 2 on each side."""
    period, reach = delay_bins * doppler_bins, delay_bins / 2
    n = np.arange(math.ceil(delay - reach), math.ceil(delay + reach))
    return dzt(np.bincount(n % period, raised_cosine(n - delay, rolloff), period), delay_bins)


def through_channel(
    grid: ArrayLike,
    paths: Iterable[tuple[complex, float, float]],
    rolloff: float,
    doppler_first: bool = False,
) -> Complexes:
    """The received grid for a sent `grid` [..., L, K] and paths of (gain, delay, Doppler), without noise.

    A path turns s(t) into gain exp(j 2 pi nu t) s(t - tau), where t = 0 at the first symbol after the
    cyclic prefix. With `doppler_first`, each path modulates and then convolves, as in the paper. That
    gives the prefix the Doppler phase of the frame's end, which is wrong for a fractional shift.
    """
    sent = as_grid(grid)
    delay_bins, doppler_bins = sent.shape[-2:]
    received = np.zeros(sent.shape, complex)
    for gain, delay, doppler in paths:
        pulse = delay_spread(delay, rolloff, delay_bins, doppler_bins)
        tone = doppler_spread(doppler, delay_bins, doppler_bins)
        if doppler_first:
            turn = np.exp(2j * np.pi * doppler * delay / (delay_bins * doppler_bins))
            received += gain * turn * convolve(modulate(sent, tone), pulse)
        else:
            received += gain * modulate(convolve(sent, pulse), tone)
    return received
