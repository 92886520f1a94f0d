"""TOML files, forgiving the slips of people who do not write TOML every day."""

import json
import os
import re
import tomllib
from collections.abc import Iterator
from typing import Any

from transceiver.config.model import Model, validate
from transceiver.config.quantity import shorten
from transceiver.config.text import read_text
from transceiver.errors import InputError

# The standard parser takes time and memory that grow with the square of a dotted key's length.
_MAX_KEY_DEPTH = 16
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+"""
_DEEP_KEY = re.compile(rf"(?:^|[\[{{,])[ \t]*+(?:{_KEY_PART}){{{_MAX_KEY_DEPTH}}}", re.MULTILINE)
_ASSIGNMENT = re.compile(r"\s*+([\w-][\w -]*+)[=:]\s*+([^#]*+)(?:#.*)?")
_WORD_PROCESSED = str.maketrans({"\u201c": '"', "\u201d": '"', "\u2018": "'", "\u2019": "'", "\u00a0": " "})


def load_toml(path: str | os.PathLike[str], model: type[Model]) -> Model:
    """Read the file at `path` and check it against `model`."""
    return validate(parse_toml(read_text(path), str(path)), model, str(path))


def parse_toml(text: str, source: str) -> dict[str, Any]:
    """Parse TOML. Where it is not valid, accept values that lack their quotes, such as `2.4 GHz`."""
    if _DEEP_KEY.search(text):
        raise InputError(f"{source}: keys are nested more than {_MAX_KEY_DEPTH} deep")
    if (data := _parse_or_none(text)) is not None:
        return data
    lines = text.split("\n")
    try:
        return tomllib.loads("".join(f"{line}\n" for line in _repair_outside_strings(lines)))
    except RecursionError:
        raise InputError(f"{source}: values are nested too deeply") from None
    except ValueError as error:
        reason, _, place = str(error).partition(" (at ")
        if found := re.match(r"line (\d+)", place):
            source += f", {found[0]}"
            reason += f" in {shorten(lines[int(found[1]) - 1].strip())}"
        raise InputError(f'{source}: {reason}; write key = 1.5, key = "text" or key = [1, 2]') from None


def _parse_or_none(text: str) -> dict[str, Any] | None:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError):
        return None


def _repair_outside_strings(lines: list[str]) -> Iterator[str]:
    inside = False
    for line in lines:
        yield line if inside else _repair(line)
        inside ^= (line.count('"""') + line.count("'''")) % 2 == 1


def _repair(line: str) -> str:
    """Rewrite one `key = value` line that is not TOML, where only one meaning is possible."""
    if _parse_or_none(line) is not None:
        return line
    found = _ASSIGNMENT.fullmatch(line.translate(_WORD_PROCESSED))
    if not found:
        return line
    key, value = json.dumps(found[1].strip()), found[2].strip()
    if _parse_or_none(f"{key} = {value}") is not None:
        return f"{key} = {value}"
    if re.fullmatch(r"\[[^\[\]{}]*\]", value):
        separator = ";" if ";" in value else ","
        if separator == "," and re.search(r"\d,\d", value):
            return line  # [2,4 GHz] may be one value or two
        items = [_quote(item.strip()) for item in value[1:-1].split(separator) if item.strip()]
        return f"{key} = [{', '.join(items)}]"
    return f"{key} = {_quote(value)}" if value else line


def _quote(value: str) -> str:
    if value[0] in "\"'[{" or _parse_or_none(f"key = {value}") is not None:
        return value
    return json.dumps(value, ensure_ascii=False)
