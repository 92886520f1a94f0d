"""Who is connected to a bound ZMQ socket, and whether they have taken all that was sent.

ZMQ's linger waits only until messages reach the kernel. Over `ipc://`, a receiver that is behind
throws away what it has not yet read as soon as the sender hangs up, so the sender must wait for it.
"""

import array
from typing import Any

import zmq

from transceiver.radio.zmq.socket import Monitor


class Peers:
    """Make it before the socket is bound, and close it before the socket is."""

    def __init__(self, socket: Any) -> None:
        self._monitor = Monitor(socket, zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
        self._descriptors: set[int] = set()

    def update(self) -> None:
        """Call this now and then: ZMQ stalls once thousands of events are left unread."""
        for kind, descriptor in self._monitor.take():
            if kind == zmq.EVENT_ACCEPTED:
                self._descriptors.add(descriptor)
            else:
                self._descriptors.discard(descriptor)

    @property
    def connected(self) -> bool:
        self.update()
        return bool(self._descriptors)

    @property
    def unread_bytes(self) -> int:
        """What the kernel holds that the peers have not taken; 0 on a system that does not tell."""
        self.update()
        return sum(map(_queued_bytes, self._descriptors))

    def close(self) -> None:
        self._monitor.close()


def _queued_bytes(descriptor: int) -> int:
    count = array.array("i", [0])
    try:
        import fcntl
        import termios

        fcntl.ioctl(descriptor, termios.TIOCOUTQ, count)
    except (ImportError, OSError):
        return 0
    return count[0]
