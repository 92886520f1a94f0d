"""Sockets set up alike for both directions of a ZMQ radio."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import zmq

from transceiver.errors import InputError

MAX_MESSAGE_BYTES = 1 << 25
MESSAGE_SAMPLES = 1 << 16
_LOCKSTEP_MESSAGES, _LOSSY_MESSAGES = 2, 32
_KERNEL_BUFFER_BYTES = 1 << 18


def bounded_socket(context: Any, kind: int, lossy: bool) -> Any:
    """A `lossy` socket drops what its queue cannot hold, so it gets a longer one."""
    socket = context.socket(kind)
    socket.hwm = _LOSSY_MESSAGES if lossy else _LOCKSTEP_MESSAGES
    socket.sndbuf = socket.rcvbuf = _KERNEL_BUFFER_BYTES
    socket.maxmsgsize = MAX_MESSAGE_BYTES
    socket.linger = 0
    return socket


@contextmanager
def naming_endpoint(endpoint: str) -> Iterator[None]:
    try:
        yield
    except zmq.ZMQError as error:
        in_use = error.errno == zmq.EADDRINUSE
        advice = (
            "stop the other program or choose another port" if in_use else "write it as tcp://127.0.0.1:5555"
        )
        raise InputError(f"zmq: cannot use {endpoint}: {zmq.strerror(error.errno or 0)}; {advice}") from None


def milliseconds(timeout_s: float) -> int:
    return max(round(1000 * timeout_s), 0)
