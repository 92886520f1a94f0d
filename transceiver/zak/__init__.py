"""The mathematics of the discrete Zak transform."""
