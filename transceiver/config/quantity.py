"""Numbers as people write them: `4M`, `2.4 GHz`, `0,25`, `300 ns`."""

import math
import re
import unicodedata
from collections.abc import Mapping
from decimal import Decimal

from transceiver.errors import InputError

_MAX_CHARACTERS = 100
_NUMBER = re.compile(r"([+-]?) ?((?:[0-9]|[.,][0-9])[0-9.,_' ]*)(e[+-]?[0-9]{1,3})? ?(.*)")
_GROUPED = r"[1-9][0-9]{{0,2}}(?:{mark}[0-9]{{3}})+"
# A lone comma before three digits is a decimal mark in Paris and a thousands mark in London.
_AMBIGUOUS = re.compile(r"[1-9][0-9]{0,2},[0-9]{3}")
_LOOK_ALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "\u03bc": "u"})

_LARGE = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9}
_SMALL = {"": "1", "m": "1e-3", "u": "1e-6", "n": "1e-9", "p": "1e-12"}
# Suffixes match in any letter case: no radio is tuned in millihertz or dwells for megaseconds.
_SUFFIXES: dict[str, Mapping[str, int | str]] = {
    "Hz": {prefix + name: scale for prefix, scale in _LARGE.items() for name in ("", "hz", "s/s", "sps")},
    "s": {prefix + name: scale for prefix, scale in _SMALL.items() for name in ("s", "sec")}
    | {"second": 1, "seconds": 1, "min": 60, "minute": 60, "minutes": 60}
    | {"h": 3600, "hour": 3600, "hours": 3600},
    "B": {prefix + name: scale for prefix, scale in _LARGE.items() for name in ("", "b")}
    | {"kib": 2**10, "mib": 2**20, "gib": 2**30},
    "m": {"m": 1, "km": 1000},
    "m/s": {"m/s": 1, "km/h": str(1 / 3.6), "mph": "0.44704"},
    "": {"%": "0.01"},
}
_EXAMPLES = {
    "Hz": "2.4e9, 4M or 2.4 GHz",
    "s": "0.5, 300 ns or 2 min",
    "B": "1e6, 100M or 2 GB",
    "m/s": "30 or 108 km/h",
    "": "12, 0.25 or 1e-3",
}


def parse_quantity(text: str | float, unit: str = "Hz") -> float:
    """Return the finite value of `text` in `unit`, which `text` may leave out or give a prefix.

    The units `Hz` (also written S/s), `s`, `B`, `m` and `m/s` take their usual multiples. Any other,
    such as `dB`, may follow the number as it stands, and `""` is a plain number or a percentage.
    """
    found = None
    if not isinstance(text, bool) and len(written := str(text)) <= _MAX_CHARACTERS:
        plain = unicodedata.normalize("NFKC", written).translate(_LOOK_ALIKES).lower()
        found = _NUMBER.fullmatch(" ".join(plain.split()))
    if found:
        sign, digits, exponent, suffix = found.groups(default="")
        scale = _SUFFIXES.get(unit, {unit.lower(): 1}).get(suffix) if suffix else 1
        mantissa = _with_decimal_point(digits.strip(), written)
        if scale is not None and mantissa is not None:
            # Decimal arithmetic, so that "2.4 GHz" and "2.4e9" are the same float.
            value = float(Decimal(sign + mantissa + exponent) * Decimal(scale))
            if math.isfinite(value):
                return value
    examples = _EXAMPLES.get(unit, f"12 or -3.5 {unit}")
    raise InputError(f"{shorten(text)} is not a number such as {examples}")


def shorten(value: object) -> str:
    """Quote a value for a one-line message."""
    quoted = repr(value)
    return quoted if len(quoted) <= 60 else quoted[:57] + "..."


def _with_decimal_point(digits: str, written: str) -> str | None:
    """Drop thousands marks and write the decimal mark as a point; None if that makes no number."""
    if _AMBIGUOUS.fullmatch(digits):
        raise InputError(
            f"{written.strip()!r} is ambiguous; write {digits.replace(',', '.')} or {digits.replace(',', '')}"
        )
    if re.fullmatch(r"[0-9_]*[.,]?[0-9_]*", digits):
        return digits.replace("_", "").replace(",", ".")
    for thousands, decimal in ((",", "[.]"), ("[.]", ","), ("[ ']", "[.,]")):
        if parts := re.fullmatch(f"({_GROUPED.format(mark=thousands)})(?:{decimal}([0-9]*))?", digits):
            return f"{re.sub(thousands, '', parts[1])}.{parts[2] or ''}"
    return None
