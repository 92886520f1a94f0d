import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from transceiver.config.quantity import parse_quantity
from transceiver.errors import InputError


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("4M", "Hz", 4e6),
        ("4000000.0", "Hz", 4e6),
        ("4 MS/s", "Hz", 4e6),
        ("2.4 GHz", "Hz", 2.4e9),
        ("2,4\u00a0ghz", "Hz", 2.4e9),
        ("868 mhz", "Hz", 868e6),
        ("2.4E+09", "Hz", 2.4e9),
        ("2,400,000", "Hz", 2.4e6),
        ("2.400.000,5", "Hz", 2400000.5),
        ("2 400 000 Hz", "Hz", 2.4e6),
        ("2_400_000", "Hz", 2.4e6),
        ("0,125", "", 0.125),
        (".5", "", 0.5),
        ("10%", "", 0.1),
        ("\u22123,5 dB", "dB", -3.5),
        ("1.09 \u00b5s", "s", 1.09e-6),
        ("310NS", "s", 310e-9),
        ("2 min", "s", 120),
        ("1 MiB", "B", 2**20),
        (7, "Hz", 7.0),
    ],
)
def test_spellings(text, unit, value):
    assert parse_quantity(text, unit) == value


@pytest.mark.parametrize(
    "text",
    ["", "fast", "nan", "inf", "1e999", "4 dB", "1.2.3", "1 2", "4MM", "9" * 5000, True, math.nan, [1]],
)
def test_refusals_give_examples(text):
    with pytest.raises(InputError, match=r"2\.4 GHz"):
        parse_quantity(text)


def test_an_ambiguous_comma_is_not_guessed():
    with pytest.raises(InputError, match=r"write 2\.450 or 2450"):
        parse_quantity("2,450 MHz")


def test_a_bare_m_is_neither_minutes_nor_milliseconds():
    with pytest.raises(InputError):
        parse_quantity("5m", "s")


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_every_float_reads_back(value):
    assert parse_quantity(repr(value)) == value


@given(st.text("0123456789.,_' eE+-kMGHz", max_size=12) | st.text(max_size=8))
def test_any_text_is_a_finite_number_or_an_input_error(text):
    try:
        assert math.isfinite(parse_quantity(text))
    except InputError as error:
        assert "\n" not in str(error)
