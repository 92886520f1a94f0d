"""Samples over ZeroMQ, in GNU Radio's wire format. docs/zmq.md describes the modes."""

import logging
import struct
import time
from contextlib import suppress
from typing import Any

import numpy as np
import zmq
from zmq.utils.monitor import recv_monitor_message

from transceiver.arrays import Samples
from transceiver.errors import InputError, RadioError
from transceiver.radio.base import Block, RadioSettings
from transceiver.radio.simulated import SimulatedRadio
from transceiver.radio.zmq_address import parse_address
from transceiver.radio.zmq_peers import Peers
from transceiver.radio.zmq_tags import looks_tagged, read_header, tag_header

MAX_MESSAGE_BYTES = 1 << 25
_MESSAGE_SAMPLES = 1 << 16
_SAMPLE_BYTES = 8
_SOCKETS = {"push": (zmq.PUSH, zmq.PULL), "pub": (zmq.PUB, zmq.SUB), "rep": (zmq.REP, zmq.DEALER)}
"""DEALER speaks as REQ does, but can ask again for a lost reply without discarding a late one."""

_LOCKSTEP_MESSAGES, _PACED_MESSAGES = 2, 32
_KERNEL_BUFFER_BYTES = 1 << 18
_REQUEST_PATIENCE_S = 2.0
_REDIAL_S = 2.0
_QUIET_WAIT_S = 5.0
_PEER_POLL_S = 0.005
_GREETING_S, _SUBSCRIBING_S = 0.5, 0.05
"""A receiver that is already running calls again every 0.1 to 0.2 s, and subscribes once it is through."""
_DRAIN_S, _PACED_DRAIN_S, _HURRIED_DRAIN_S = 10.0, 1.0, 0.3

_log = logging.getLogger(__name__)


class ZmqRadio(SimulatedRadio):
    """The transmit side binds and the receive side connects. `tx_endpoint` is the address as bound."""

    def __init__(self, address: str, settings: RadioSettings, *, transmit: bool, receive: bool) -> None:
        super().__init__(settings, transmit, receive)
        self._address = parse_address(address, transmit, receive)
        self._send_tags = self._address.tags == "on" or (self._address.tags is None and self.realtime)
        self._expect_tags = self._address.tags == "on"
        self._sent = 0
        self._next_sample: int | None = None
        self._requested_s: float | None = None
        self._hung_up_s: float | None = None
        self._blocked_s = 0.0
        self._ended = False
        lossy = self.realtime or self._address.pattern == "pub"
        self._greet_until_s = time.monotonic() + _GREETING_S if lossy else 0.0
        self._last_message: zmq.MessageTracker | None = None
        self.tx_endpoint: str | None = None
        self._context = zmq.Context()
        sending, receiving = _SOCKETS[self._address.pattern]
        endpoint = None
        try:
            if transmit:
                self._out = self._socket(sending)
                self._peers = Peers(self._out)
                self._out.bind(endpoint := str(self._address.tx))
                self.tx_endpoint = self._out.getsockopt_string(zmq.LAST_ENDPOINT)
            if receive:
                self._in = self._socket(receiving)
                self._watch = self._in.get_monitor_socket(zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED)
                self._in.connect(endpoint := str(self._address.rx))
        except zmq.ZMQError as error:
            self._context.destroy(linger=0)
            in_use = error.errno == zmq.EADDRINUSE
            advice = (
                "stop the other program or choose another port"
                if in_use
                else "write it as tcp://127.0.0.1:5555"
            )
            raise InputError(
                f"zmq: cannot use {endpoint}: {zmq.strerror(error.errno or 0)}; {advice}"
            ) from None

    def _socket(self, kind: int) -> Any:
        socket = self._context.socket(kind)
        socket.hwm = (
            _PACED_MESSAGES if self.realtime or self._address.pattern == "pub" else _LOCKSTEP_MESSAGES
        )
        socket.sndbuf = socket.rcvbuf = _KERNEL_BUFFER_BYTES
        socket.maxmsgsize = MAX_MESSAGE_BYTES
        socket.linger = 0
        if kind == zmq.SUB:
            socket.subscribe(b"")
        return socket

    def read(self, timeout_s: float = 0.1) -> Block | None:
        self._check("receiving")
        if self._address.pattern == "rep":
            self._request()
        if not self._in.poll(max(round(1000 * timeout_s), 0)):
            self._check_connection()
            return None
        self._requested_s = None
        parts = self._in.recv_multipart(copy=False)[self._address.pattern == "rep" :]  # less REP's envelope
        if parts and len(message := parts[-1].buffer):  # a PUB's key comes first
            return self._unpack(message)
        if [len(part) for part in parts] == [0, 0] and self._address.end == "on":
            self._next_sample = None
            raise EOFError
        return None

    def _check_connection(self) -> None:
        """ZMQ hangs up on an oversized message without a word. Only then does it not call again."""
        while self._watch.poll(0):
            hung_up = recv_monitor_message(self._watch)["event"] == zmq.EVENT_DISCONNECTED
            self._hung_up_s = time.monotonic() if hung_up else None
        if self._hung_up_s is not None and time.monotonic() > self._hung_up_s + _REDIAL_S:
            raise RadioError(
                f"zmq: {self._address.rx} sent a message of more than {MAX_MESSAGE_BYTES >> 20} MiB, "
                f"or is not a {self._address.pattern.upper()} socket"
            )

    def _request(self) -> None:
        if self._requested_s is None or time.monotonic() > self._requested_s + _REQUEST_PATIENCE_S:
            with suppress(zmq.Again):
                self._in.send_multipart([b"", struct.pack("<I", _MESSAGE_SAMPLES)], zmq.NOBLOCK)
                self._requested_s = time.monotonic()

    def _unpack(self, message: memoryview) -> Block:
        if self._address.tags is None:
            self._expect_tags = looks_tagged(message) and (
                self._expect_tags or len(message) % _SAMPLE_BYTES > 0
            )
        try:
            first, at = read_header(message) if self._expect_tags else (None, 0)
            if (len(message) - at) % _SAMPLE_BYTES:
                raise ValueError("it is not a whole number of complex64 samples")
        except ValueError as error:
            raise RadioError(
                f"zmq: cannot read a message of {len(message)} bytes from {self._address.rx}: {error}; "
                "send complex64, and set tags (GNU Radio's pass_tags) alike at both ends"
            ) from None
        samples = np.frombuffer(message[at:], np.uint8).copy().view(np.complex64)
        lost = 0 if first is None or self._next_sample is None else first - self._next_sample
        self._next_sample = None if first is None else first + samples.size
        return Block(samples, gap=lost != 0, lost_samples=lost if lost > 0 else None)

    def write(self, samples: Samples, timeout_s: float = 0.1) -> int:
        self._check("transmitting")
        if not self._greeted(timeout_s):
            return 0
        piece = self._next_piece(samples, _MESSAGE_SAMPLES)
        if not piece.size:
            return 0
        count = self._send(piece) if self.wait_for_peer(0.0 if self.realtime else timeout_s) else 0
        # By the clock, what the peer has no room for is lost, as it would be in the air.
        self._sent += (count := piece.size if self.realtime else count)
        self._note_wait(0.0 if count else self._blocked_s + timeout_s)
        return count

    def _greeted(self, timeout_s: float) -> bool:
        """Where samples are sent whether or not anyone listens, hold the first ones for a waiting receiver."""
        deadline_s = time.monotonic() + timeout_s
        while (now_s := time.monotonic()) < self._greet_until_s:
            if self._peers.connected and self.wait_for_peer(0.0):
                self._greet_until_s = 0.0
                time.sleep(_SUBSCRIBING_S if self._address.pattern == "pub" else 0.0)
            elif now_s >= deadline_s:
                return False
            else:
                time.sleep(_PEER_POLL_S)
        return True

    def _note_wait(self, blocked_s: float) -> None:
        if self._blocked_s <= _QUIET_WAIT_S < blocked_s:
            _log.warning("waiting for a receiver to take samples from %s", self.tx_endpoint)
        self._blocked_s = blocked_s

    def wait_for_peer(self, timeout_s: float) -> bool:
        """Whether a receiver is ready for a message within this time."""
        event = zmq.POLLIN if self._address.pattern == "rep" else zmq.POLLOUT
        return bool(self._out.poll(max(round(1000 * timeout_s), 0), event))

    def end_stream(self, timeout_s: float) -> bool:
        deadline_s, was_taken = time.monotonic() + timeout_s, False
        while self._peers.connected:
            if self._address.end == "on" and not self._ended and self.wait_for_peer(0.0):
                self._send(np.empty(0, np.complex64))
            # Twice in a row, since ZMQ lets go of a message just before it writes the last of it.
            if (taken := self._all_taken()) and was_taken:
                break
            if time.monotonic() > deadline_s and not taken:
                self._note_wait(self._blocked_s + timeout_s)
                return False
            was_taken = taken
            time.sleep(_PEER_POLL_S)
        return True

    def _all_taken(self) -> bool:
        written = self._last_message is None or self._last_message.done
        return (self._ended or self._address.end == "off") and written and not self._peers.unread_bytes

    def _send(self, samples: Samples) -> int:
        """Send one message to a peer that is ready. Return its number of samples."""
        self._peers.update()
        if self._address.pattern == "rep" and len(request := self._out.recv_multipart()[-1]) >= 4:
            samples = samples[: max(struct.unpack_from("<I", request)[0], 1)]
        header = tag_header(self._sent) if self._send_tags else b""
        # Two empty parts end a stream. One would not do: GNU Radio's REP sink sends those now and then.
        last = zmq.Frame(header + samples.data if samples.size else b"", track=True, copy=False)
        try:
            self._out.send_multipart([last] if samples.size else [b"", last], zmq.NOBLOCK, copy=False)
        except zmq.Again:  # the peer left just now
            return 0
        self._last_message, self._ended = last.tracker, not samples.size
        return samples.size

    def mark_gap(self, lost_samples: int | None) -> None:
        self._sent += lost_samples or 1

    def end_burst(self) -> None:
        self._check("transmitting")
        self._pacer.stop()

    def close(self) -> None:
        """Mark the stream's end, and give a connected peer some seconds to take the last samples."""
        self._shut_down(_PACED_DRAIN_S if self.realtime else _DRAIN_S)

    def abandon(self) -> None:
        """Close without waiting for a slow peer."""
        self._shut_down(_HURRIED_DRAIN_S)

    def __exit__(self, *exception: object) -> None:
        if exception[0] is not None:
            self.abandon()
        self.close()

    def _shut_down(self, patience_s: float) -> None:
        if self._closed:
            return
        self._closed = True
        try:
            if self._open_for["transmitting"]:
                # Nobody is waited for who has taken nothing, or has already kept the last call waiting.
                patience_s = patience_s if self._sent and self._blocked_s < 1 else _HURRIED_DRAIN_S
                self.end_stream(patience_s)
        finally:
            if self._open_for["transmitting"]:
                self._peers.close()
                self._out.close()
            if self._open_for["receiving"]:
                self._in.disable_monitor()
                self._watch.close(linger=0)
                self._in.close()
            self._context.term()
