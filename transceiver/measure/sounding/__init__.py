"""Measuring the channel from the frames that cross it."""
