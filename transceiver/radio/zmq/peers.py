"""Who is connected to a bound ZMQ socket, and whether they have taken all that was sent.

ZMQ's linger waits only until messages reach the kernel. Over `ipc://`, a receiver that is behind
throws away what it has not yet read as soon as the sender hangs up, so the sender must wait for it.
"""

import array
from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message


class Peers:
    """Make it before the socket is bound, and close it before the socket is."""

    def __init__(self, socket: Any) -> None:
        self._socket = socket
        self._events = socket.get_monitor_socket(zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
        self._descriptors: set[int] = set()

    def update(self) -> None:
        """Call this now and then: ZMQ stalls once thousands of events are left unread."""
        while self._events.poll(0):
            event = recv_monitor_message(self._events)
            note = (
                self._descriptors.add if event["event"] == zmq.EVENT_ACCEPTED else self._descriptors.discard
            )
            note(int(event["value"]))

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
        self._socket.disable_monitor()
        self._events.close(linger=0)


def _queued_bytes(descriptor: int) -> int:
    count = array.array("i", [0])
    try:
        import fcntl
        import termios

        fcntl.ioctl(descriptor, termios.TIOCOUTQ, count)
    except (ImportError, OSError):
        return 0
    return count[0]
