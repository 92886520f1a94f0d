"""What a typed file may hold: the base class of its sections, value types, and one-line errors."""

import difflib
import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from transceiver.config.quantity import parse_quantity, shorten
from transceiver.errors import InputError


def in_unit(unit: str) -> BeforeValidator:
    """Mark a float field as a quantity: `Annotated[float, in_unit("ppm")]`."""
    return BeforeValidator(lambda value: parse_quantity(value, unit))


Number = Annotated[float, in_unit("")]
Count = Annotated[int, in_unit("")]
Hertz = Annotated[float, in_unit("Hz")]
Seconds = Annotated[float, in_unit("s")]
Decibels = Annotated[float, in_unit("dB")]
OneOrMore = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
"""Lets a lone value stand for a list of one: `Annotated[list[Hertz], OneOrMore]`."""


class Section(BaseModel):
    """A table of keys. Keys and `Literal` values match in any letter case; unknown keys are refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, str_strip_whitespace=True)

    @model_validator(mode="before")
    @classmethod
    def _tidy(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        fields = {field.alias or name: field for name, field in cls.model_fields.items()}
        tidy: dict[str, Any] = {}
        for written, value in data.items():
            key = plain_key(str(written))
            if key in tidy:
                raise InputError(f"{key} is given twice")
            if key in fields:
                tidy[key] = _match_literal(value, fields[key].annotation)
            elif cls.model_config["extra"] == "forbid":
                raise InputError(unknown("key", str(written), fields))
        return tidy


Model = TypeVar("Model", bound=Section)


def validate(data: Mapping[str, Any], model: type[Model], source: str) -> Model:
    """Check `data` against `model`. The error names `source`, the first bad key and what is allowed."""
    try:
        return model.model_validate(data)
    except ValidationError as errors:
        error = errors.errors()[0]
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in error["loc"])[1:]
    if error["type"] == "missing":
        raise InputError(f"{source}: {key} is missing")
    if error["type"] == "value_error":
        reason = str(error["ctx"]["error"])
    elif error["type"] == "model_type":
        reason = f"should be a [section] of keys, not {shorten(error['input'])}"
    elif error["type"] in ("too_long", "too_short"):
        reason = error["msg"].replace(" after validation", "").partition(" ")[2]
    else:
        reason = f"{error['msg'].removeprefix('Input ')}, not {shorten(error['input'])}"
    raise InputError(": ".join(part for part in (source, key, reason) if part))


def plain_key(key: str) -> str:
    """Reduce `Delay (s)` or `Sample-Rate Hz` to lower case with underscores."""
    return re.sub(r"[\W_]+", "_", key.lower().replace("\u00b5", "u").replace("\u03bc", "u")).strip("_")


def unknown(kind: str, name: str, allowed: Iterable[str]) -> str:
    """Say that `name` is not among `allowed`, with the nearest as a suggestion."""
    choices = list(allowed)
    near = difflib.get_close_matches(name[:100].lower(), choices, n=1)
    suggestion = f" (did you mean {near[0]}?)" if near else ""
    return f"unknown {kind} {shorten(name)}{suggestion}; choose from {', '.join(choices)}"


def _match_literal(value: Any, annotation: Any) -> Any:
    """Return the spelling that a `Literal` inside `annotation` gives `value`, if there is one."""
    if isinstance(value, str):
        for option in get_args(annotation):
            if get_origin(annotation) is not Literal:
                value = _match_literal(value, option)
            elif str(option).lower() == value.strip().lower():
                return option
    return value
