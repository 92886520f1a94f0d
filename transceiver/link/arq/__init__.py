"""Selective-repeat ARQ as a state machine with no I/O and no clock. See docs/link-protocol.md."""
