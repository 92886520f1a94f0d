"""Threads and protocols that join the modem to a radio."""
