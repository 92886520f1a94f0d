"""The address of a ZMQ radio: `tx=ENDPOINT,rx=ENDPOINT` and its options."""

from dataclasses import dataclass

from transceiver.errors import InputError

_SWITCH = {"on": "on", "off": "off", "true": "on", "false": "off", "1": "on", "0": "off"}
_CHOICES = {
    "pattern": {"push": "push", "pull": "push", "pub": "pub", "sub": "pub", "rep": "rep", "req": "rep"},
    "tags": _SWITCH,
    "end": _SWITCH,
}
_EXAMPLE = "zmq:tx=tcp://127.0.0.1:5555 or zmq:rx=tcp://127.0.0.1:5555"


@dataclass(frozen=True)
class ZmqAddress:
    tx: str | None = None
    rx: str | None = None
    pattern: str = "push"
    """The sending socket's type; the receiving socket is its partner."""
    tags: str | None = None
    end: str = "on"
    """Whether the mark that ends a stream is sent and obeyed."""

    def is_lossy(self, realtime: bool) -> bool:
        """Whether samples that a peer cannot take are dropped instead of waited with."""
        return realtime or self.pattern == "pub"


def parse_address(text: str, transmit: bool, receive: bool) -> ZmqAddress:
    fields: dict[str, str] = {}
    for part in filter(None, map(str.strip, text.split(","))):
        key, _, value = part.partition("=")
        key, value = key.strip().lower(), value.strip()
        if key not in ZmqAddress.__dataclass_fields__ or key in fields or not value:
            raise InputError(
                f"zmq: cannot use {part!r}; give tx, rx, pattern, tags or end once each, as in {_EXAMPLE}"
            )
        if key in _CHOICES:
            if value.lower() not in _CHOICES[key]:
                raise InputError(f"zmq: {key} must be one of {', '.join(_CHOICES[key])}, not {value!r}")
            value = _CHOICES[key][value.lower()]
        fields[key] = value
    for key, needed in (("tx", transmit), ("rx", receive)):
        if needed and key not in fields:
            raise InputError(f"zmq: this command needs {key}=ENDPOINT, as in zmq:{key}=tcp://127.0.0.1:5555")
    return ZmqAddress(**fields)
