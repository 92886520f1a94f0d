"""Streaming signal-processing blocks."""
