import numpy as np
import pytest

from transceiver.dsp.correlator import Correlator
from transceiver.dsp.front_end import copy_finite, mix, moments
from transceiver.dsp.matrix import multiply, prepare
from transceiver.dsp.pulse import match, matched_filter_bank, shape, split_phases, srrc, srrc_taps


def noise(*size):
    return (
        np.random.default_rng(sum(size))
        .standard_normal((*size, 2))
        .astype(np.float32)
        .view(np.complex64)[..., 0]
    )


@pytest.mark.parametrize("rolloff", [0.1, 0.25, 1.0])
def test_two_pulses_make_a_raised_cosine(rolloff):
    taps = srrc_taps(rolloff, 8, 64)
    t = np.arange(-40, 41) / 8 + 1e-9
    expected = np.sinc(t) * np.cos(np.pi * rolloff * t) / (1 - (2 * rolloff * t) ** 2)
    np.testing.assert_allclose(np.convolve(taps, taps)[taps.size - 41 : taps.size + 40], expected, atol=2e-4)


@pytest.mark.parametrize(("count", "sps"), [(1, 2), (100, 2), (77, 5)])
def test_shaping_is_convolution(count, sps):
    symbols, taps = noise(count), srrc_taps(0.25, sps, 8)
    expected = np.convolve(np.kron(symbols, np.arange(sps) == 0), taps)
    np.testing.assert_allclose(shape(symbols, taps.astype(np.float32), sps), expected, atol=1e-5)


@pytest.mark.parametrize(("sps", "ppm"), [(2, 0), (2, 100), (3, -100)])
def test_matched_filter_at_fractional_times(sps, ppm):
    taps = srrc_taps(0.25, sps, 8).astype(np.float32)
    samples, step = shape(noise(3000), taps, sps), sps * (1 + ppm * 1e-6)
    symbols = np.empty(2880, np.complex64)
    match(split_phases(samples, sps), matched_filter_bank(0.25, sps, 8), 100.37, step, symbols)
    for m in range(0, symbols.size, 97):
        pulse = srrc((np.arange(samples.size) - 100.37 - m * step) / sps, 0.25) / np.sqrt(sps)
        assert abs(symbols[m] - samples @ pulse) < 0.025


def test_matched_filter_reads_nothing_outside_its_samples():
    symbols = np.ones(16, np.complex64)
    for first_peak in (-1e6, 10.0, 190.0):
        match(split_phases(noise(200), 2), matched_filter_bank(0.25, 2, 8), first_peak, 2.0, symbols)
        assert not symbols.any()


@pytest.mark.parametrize(("m", "k", "n"), [(1, 1, 1), (5, 3, 2), (33, 13, 13), (103, 32, 32), (7, 9, 17)])
def test_multiply(m, k, n):
    left, right = noise(m, k), noise(k, n)
    np.testing.assert_allclose(multiply(left, prepare(right), n), left.astype(complex) @ right, atol=1e-4)


@pytest.mark.parametrize("count", [3, 100_003])
def test_mix_and_moments(count):
    samples = noise(count)
    centred = samples.astype(complex) - (1 + 2j)
    expected = 0.5 * centred * np.exp(0.3j * np.arange(count))
    np.testing.assert_allclose(mix(samples, 1 + 2j, 0.5, 0.3), expected, atol=1e-5)
    np.testing.assert_allclose(
        moments(samples, 1 + 2j), [centred.sum(), np.vdot(centred, centred)], rtol=1e-4
    )


def test_corrupt_values_become_zero():
    samples = np.array([1, np.nan, np.inf, 1e30j, -2j] * 3, np.complex64)
    cleaned = np.empty_like(samples)
    copy_finite(samples, cleaned)
    np.testing.assert_array_equal(cleaned, [1, 0, 0, 0, -2j] * 3)


@pytest.mark.parametrize(("size", "length", "segments"), [(64, 16, 3), (1024, 192, 8), (256, 50, 19)])
def test_the_correlator_matches_the_sum_over_each_segment_less_its_mean(size, length, segments):
    rng = np.random.default_rng(size)
    templates = rng.standard_normal((2, 2 * length)).view(complex)
    correlator = Correlator(templates, size)
    hop = correlator.hop
    samples = rng.standard_normal(2 * ((segments - 1) * hop + size)).view(complex) + 3
    pieces = [samples[first : first + size] for first in range(0, segments * hop, hop)]
    expected = [
        np.concatenate([np.abs(np.correlate(piece - piece.mean(), template)[:hop]) ** 2 for piece in pieces])
        for template in templates
    ]
    got = correlator.powers(samples.astype(np.complex64), segments)
    np.testing.assert_allclose(got, expected, rtol=1e-3, atol=1e-4 * length)
