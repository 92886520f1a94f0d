"""Error-rate curves by simulation."""
