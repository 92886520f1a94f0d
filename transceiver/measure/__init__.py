"""Sweeps, benchmarks, sounding and field campaigns."""
