"""Each identity of the paper, on random grids of random sizes, against the sum that defines it."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from transceiver import zak
from transceiver.errors import InputError


@st.composite
def cases(draw):
    """L, K and two sequences."""
    delay_bins, doppler_bins = draw(st.integers(1, 9)), draw(st.integers(1, 9))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    return delay_bins, doppler_bins, *rng.standard_normal((2, 2 * delay_bins * doppler_bins)).view(complex)


def close(got, expected):
    np.testing.assert_allclose(got, expected, atol=1e-9)


def definition(x, delay_bins, n, k):
    blocks = np.arange(x.size // delay_bins)
    return (
        x[(n + blocks * delay_bins) % x.size]
        @ np.exp(-2j * np.pi * k * blocks / blocks.size)
        / np.sqrt(blocks.size)
    )


def moved(pulse, delay_bins, m, subcarrier):
    return np.roll(pulse, m * delay_bins) * np.exp(
        2j * np.pi * subcarrier * np.arange(pulse.size) / delay_bins
    )


@given(cases(), st.integers(-40, 40), st.integers(-40, 40))
def test_definition_inverse_and_quasi_periodicity(case, n, k):
    delay_bins, _, x, _ = case
    grid = zak.dzt(x, delay_bins)
    close(zak.quasi_periodic(grid, n, k), definition(x, delay_bins, n, k))
    close(zak.idzt(grid), x)
    close(np.linalg.norm(grid), np.linalg.norm(x))


@given(cases())
def test_relations_to_the_dft(case):
    delay_bins, _, x, _ = case
    close(zak.dzt_from_dft(np.fft.fft(x, norm="ortho"), delay_bins), zak.dzt(x, delay_bins))
    close(zak.dft_from_dzt(zak.dzt(x, delay_bins)), np.fft.fft(x, norm="ortho"))


@given(cases())
def test_one_doppler_bin_is_single_carrier_and_one_delay_bin_is_ofdm(case):
    symbols = case[2]
    close(zak.idzt(symbols[:, None]), symbols)
    close(zak.idzt(symbols[None, :]), np.fft.ifft(symbols, norm="ortho"))


@given(cases(), st.integers(-100, 100))
def test_shift_modulation_and_convolution(case, samples):
    delay_bins, doppler_bins, x, y = case
    zx, zy = zak.dzt([x, y], delay_bins)
    close(zak.shift(zx, samples), zak.dzt(np.roll(x, samples), delay_bins))
    close(
        zak.shift(zx, samples * delay_bins),
        zx * np.exp(-2j * np.pi * np.arange(doppler_bins) * samples / doppler_bins),
    )
    close(zak.modulate(zx, zy), zak.dzt(x * y, delay_bins))
    close(zak.convolve(zx, zy), zak.dzt(sum(x[m] * np.roll(y, m) for m in range(x.size)), delay_bins))
    close(
        zak.convolve(zx, zy), np.sqrt(doppler_bins) * sum(zx[m] * zak.shift(zy, m) for m in range(delay_bins))
    )


@given(cases())
def test_products(case):
    delay_bins, doppler_bins, x, y = case
    zx, zy = zak.dzt([x, y], delay_bins)
    expected = [
        [np.vdot(moved(y, delay_bins, m, sub), x) for sub in range(delay_bins)] for m in range(doppler_bins)
    ]
    close(zak.inner_products(zx, zy), expected)
    close(zak.product_from_inner_products(expected), zx * zy.conj())
    close(zak.ofdm_demodulate(x, delay_bins, y), expected)


@given(cases())
def test_the_rectangular_overlay_is_the_dzt(case):
    delay_bins, doppler_bins, x, _ = case
    grid = zak.dzt(x, delay_bins)
    for pulse in (None, zak.rectangular_pulse(delay_bins, doppler_bins)):
        close(zak.ofdm_modulate(zak.isfft(grid), pulse), x)
        close(zak.sfft(zak.ofdm_demodulate(x, delay_bins, pulse)), grid)


@given(cases())
def test_any_other_pulse_is_a_window_on_the_grid_that_its_dual_undoes(case):
    delay_bins, _, x, pulse = case
    grid = zak.dzt(x, delay_bins)
    symbols = zak.isfft(grid)
    sent = zak.ofdm_modulate(symbols, pulse)
    close(sent, sum(value * moved(pulse, delay_bins, *place) for place, value in np.ndenumerate(symbols)))
    close(zak.dzt(sent, delay_bins), np.sqrt(x.size) * grid * zak.dzt(pulse, delay_bins))
    close(zak.ofdm_demodulate(sent, delay_bins, zak.dual_pulse(pulse, delay_bins)), symbols)


@given(cases(), st.floats(-20, 20) | st.integers(-20, 20))
def test_doppler_spread_in_closed_form(case, doppler):
    delay_bins, doppler_bins, x, _ = case
    tone = np.exp(2j * np.pi * doppler * np.arange(x.size) / x.size)
    close(zak.doppler_spread(doppler, delay_bins, doppler_bins), zak.dzt(tone, delay_bins))


@given(cases(), st.integers(0, 12), st.integers(-12, 12), st.booleans())
def test_whole_shifts_move_the_grid(case, delay, doppler, doppler_first):
    delay_bins, doppler_bins, x, _ = case
    grid, (n, k) = zak.dzt(x, delay_bins), np.indices((delay_bins, doppler_bins))
    expected = (
        2j * np.exp(2j * np.pi * doppler * n / x.size) * zak.quasi_periodic(grid, n - delay, k - doppler)
    )
    close(zak.through_channel(grid, [(2j, delay, doppler)], 0.3, doppler_first), expected)


def test_delay_spread_is_the_same_in_every_doppler_bin():
    t = (np.arange(30) + 14) % 30 - 14.5
    expected = np.sinc(t) * np.cos(np.pi * t / 2) / (1 - t**2) / np.sqrt(30)
    close(np.abs(zak.delay_spread(0.5, 0.5, 30, 30)), np.abs(np.tile(expected[:, None], 30)))


def test_batches_and_single_precision():
    batch = np.random.default_rng(0).standard_normal((2, 3, 48), np.float32).view(np.complex64)
    grids = zak.dzt(batch, 4)
    assert (grids.shape, grids.dtype, zak.dft_from_dzt(grids).dtype) == (
        (2, 3, 4, 6),
        np.complex64,
        np.complex64,
    )
    np.testing.assert_allclose(
        zak.convolve(grids, grids[0, 0])[1, 2], zak.convolve(grids[1, 2], grids[0, 0]), atol=1e-5
    )


def test_dirichlet_matches_the_paper_s_figure(shared):
    table = (shared / "paper.tex").read_text().split("table[row sep=crcr]{%")[1].split("}")[0]
    offsets, levels_db = np.array(re.findall(r"^([\d.]+)\t(-?[\d.]+)\\\\", table, re.MULTILINE), float).T
    assert offsets.size == 256
    np.testing.assert_allclose(np.abs(zak.dirichlet(offsets, 30)), 10 ** (levels_db / 20), atol=1e-9)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda: zak.dzt(np.ones(10), 3),
        lambda: zak.idzt(np.ones(4)),
        lambda: zak.modulate(np.ones((2, 3)), np.ones((3, 2))),
        lambda: zak.dual_pulse(np.ones(12), 4),
    ],
)
def test_mistakes_are_refused(mistake):
    with pytest.raises(InputError):
        mistake()
