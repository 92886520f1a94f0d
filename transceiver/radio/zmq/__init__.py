"""Samples over ZeroMQ, in GNU Radio's wire format. docs/zmq.md describes the modes."""

from transceiver.radio.zmq.radio import ZmqRadio

__all__ = ["ZmqRadio"]
