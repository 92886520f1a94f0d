import csv
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from transceiver.coding.ldpc import LdpcCode
from transceiver.coding.ldpc_decoder import LLR_UNIT, MAX_LLR
from transceiver.errors import InputError


def bpsk_llrs(coded, ebn0_db, rate, rng):
    noise = 1 / (2 * rate * 10 ** (ebn0_db / 10))
    received = 1 - 2.0 * coded + np.sqrt(noise) * rng.standard_normal(coded.size)
    return np.round(2 * received / noise * LLR_UNIT).astype(np.int16)


def checks(code):
    """For each layer, the [degree, Z] bits of its checks."""
    z = np.arange(code.graph.lifting)
    rows = np.split(code.graph.edges, code.graph.row_starts[1:-1])
    return [
        np.array([column * code.graph.lifting + (z + shift) % code.graph.lifting for column, shift in row])
        for row in rows
    ]


def sent_positions(code):
    systematic = code.graph.systematic_columns * code.graph.lifting
    length = systematic + (code.graph.row_starts.size - 1) * code.graph.lifting
    buffer = np.r_[2 * code.graph.lifting : code.information_bits, systematic:length]
    return np.resize(buffer, code.coded_bits), length


def reference_posterior(code, llrs, iterations):
    """Layered decoding in float64, with the exact tanh rule in place of the kernel's parabola."""
    positions, length = sent_positions(code)
    belief = np.bincount(positions, llrs, length)
    belief[code.information_bits : code.graph.systematic_columns * code.graph.lifting] = 100
    layers = checks(code)
    messages = [np.zeros(layer.shape) for layer in layers]
    for _ in range(iterations):
        for layer, message in zip(layers, messages, strict=True):
            incoming = belief[layer] - message
            sure = np.tanh(np.clip(np.abs(incoming), 1e-9, 30) / 2)
            size = sure.prod(axis=0) / np.where(sure == sure.min(axis=0), sure, 1)
            sign = np.where(incoming < 0, -1, 1)
            message[:] = sign * sign.prod(axis=0) * 2 * np.arctanh(size)
            belief[layer] = incoming + message
    return belief[positions]


def test_encoder_matches_the_reference_vectors(shared):
    vectors = json.loads((shared / "data/nr_ldpc_vectors.json").read_text())["vectors"]
    assert len(vectors) == 16
    for vector in vectors:
        word = np.unpackbits(np.frombuffer(bytes.fromhex(vector["codeword_hex"]), np.uint8))
        size, bits = vector["lifting_size"], vector["info_bits"] - vector["filler_bits"]
        sent = np.r_[word[2 * size : bits], word[vector["info_bits"] : vector["codeword_bits"]]]
        code = LdpcCode(bits, sent.size, vector["base_graph"], size)
        np.testing.assert_array_equal(code.encode(word[:bits]), sent)


@settings(max_examples=60)
@given(st.integers(40, 3800), st.floats(0.1, 0.9), st.integers(0, 2**32))
def test_any_length_and_rate_gives_a_codeword_that_decodes(bits, rate, seed):
    code = LdpcCode(bits, int(bits / rate) + 8)
    information = np.random.default_rng(seed).integers(0, 2, bits, np.uint8)
    coded = code.encode(information)
    positions, length = sent_positions(code)
    word, known = (
        np.zeros(length, int),
        np.arange(length) < code.graph.systematic_columns * code.graph.lifting,
    )
    word[:bits], word[positions], known[positions] = information, coded, True
    for layer in checks(code):
        assert not np.any(word[layer].sum(axis=0)[known[layer].all(axis=0)] % 2)
    decoded = code.decode(((1 - 2 * coded.astype(int)) * MAX_LLR).astype(np.int16))
    assert decoded.converged
    np.testing.assert_array_equal(decoded.bits, information)


@pytest.mark.parametrize(("bits", "coded_bits"), [(72, 448), (500, 1000), (3000, 4000), (100, 900)])
def test_decoder_follows_the_float64_reference(bits, coded_bits):
    rng = np.random.default_rng(1)
    code = LdpcCode(bits, coded_bits)
    llrs = bpsk_llrs(code.encode(rng.integers(0, 2, bits, np.uint8)), 3, bits / coded_bits, rng)
    expected = reference_posterior(code, llrs / LLR_UNIT, 2)
    error = code.decode(llrs, 2, stop_early=False).posterior / LLR_UNIT - expected
    assert np.std(error) < 0.15 * np.std(expected - llrs / LLR_UNIT)


def test_block_errors_at_the_published_one_percent_point(shared):
    with (shared / "data/nr_ldpc_bler_awgn.csv").open() as file:
        curve = [row for row in csv.DictReader(file) if (row["k"], row["n"]) == ("2000", "4000")]
    points = sorted((np.log(float(row["bler"])), float(row["ebn0_db"])) for row in curve)
    published_db = np.interp(np.log(0.01), *zip(*points, strict=True))
    code, rng, errors = LdpcCode(2000, 4000), np.random.default_rng(2), 0
    for _ in range(2000):
        bits = rng.integers(0, 2, 2000, np.uint8)
        errors += np.any(code.decode(bpsk_llrs(code.encode(bits), published_db, 0.5, rng)).bits != bits)
    assert errors <= 20


def test_noise_does_not_converge_and_extremes_do_not_overflow():
    code = LdpcCode(4000, 12000)
    noise = np.random.default_rng(3).choice([-32768, 32767], 12000).astype(np.int16)
    assert not code.decode(noise).converged
    assert code.decode(np.full(12000, 32767, np.int16), 30, stop_early=False).posterior.min() >= MAX_LLR


@pytest.mark.parametrize(
    "arguments", [(0, 10), (100, 100), (9000, 18000), (4000, 8000, 2), (100, 300, 2, 17)]
)
def test_impossible_codes_are_refused(arguments):
    with pytest.raises(InputError):
        LdpcCode(*arguments)
