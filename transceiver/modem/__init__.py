"""Bytes to samples and back. Does no I/O and starts no thread."""
