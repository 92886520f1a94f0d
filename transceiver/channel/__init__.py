"""The time-varying channel and radio impairments, emulated."""
