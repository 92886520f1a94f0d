"""Sockets set up alike for both directions of a ZMQ radio."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message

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


class Monitor:
    """A socket's events of the `kinds` given. Make it before the socket is used, and close it first."""

    def __init__(self, socket: Any, kinds: int) -> None:
        self._socket, self._events = socket, socket.get_monitor_socket(kinds)

    def take(self) -> Iterator[tuple[int, int]]:
        """The kind and the value of each event since the last call."""
        while self._events.poll(0):
            event = recv_monitor_message(self._events)
            yield event["event"], int(event["value"])

    def close(self) -> None:
        self._socket.disable_monitor()
        self._events.close(linger=0)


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
