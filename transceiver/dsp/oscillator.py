"""Shifting a stream in frequency."""

import cmath
import math

import numpy as np

from transceiver.arrays import Samples
from transceiver.dsp.front_end import mix


class Oscillator:
    """Shifts samples up by `frequency_hz`, with continuous phase from one block to the next."""

    def __init__(self, frequency_hz: float, sample_rate_hz: float) -> None:
        self._step_rad = math.tau * frequency_hz / sample_rate_hz
        self._phase_rad = 0.0

    def process(self, samples: Samples) -> Samples:
        shifted = mix(np.require(samples, np.complex64, ["C", "A", "W"]), 0j, 1.0, self._step_rad)
        shifted *= np.complex64(cmath.exp(1j * self._phase_rad))
        self._phase_rad = (self._phase_rad + self._step_rad * samples.size) % math.tau
        return shifted

    def reset(self) -> None:
        self._phase_rad = 0.0
