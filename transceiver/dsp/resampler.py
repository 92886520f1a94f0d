"""Changing a stream's sample rate by any ratio."""

import functools
import math

import numpy as np

from transceiver.arrays import Floats, Samples
from transceiver.errors import InputError
from transceiver.jit import kernel
from transceiver.simd import LANES, load, splat, store

MAX_RATIO = 1000
_REACH, _PHASES, _KAISER_BETA = 16, 1024, 6.5


@functools.lru_cache(maxsize=8)
def sinc_bank(reach: int, phases: int, bandwidth: float = 1.0) -> Floats:
    """[phases + 1, 2 * reach] Row p interpolates at p / phases of a sample past element `reach - 1`."""
    lag = np.arange(1 - reach, reach + 1) - np.arange(phases + 1)[:, None] / phases
    window = np.i0(_KAISER_BETA * np.sqrt(1 - (lag / reach) ** 2)) / np.i0(_KAISER_BETA)
    return (bandwidth * np.sinc(bandwidth * lag) * window).astype(np.float32)


@kernel
def _interpolate(held: Samples, origin: int, bank: Floats, first: int, count: int, step: float) -> Samples:
    """Outputs `first` on, where output n lies at input n * step. `bank` has each tap twice: I and Q."""
    phases, width = bank.shape[0] - 1, bank.shape[1]
    source = held.view(np.float32)
    output, lanes = np.empty(count, np.complex64), np.empty(LANES, np.float32)
    for n in range(count):
        time = (first + n) * step
        whole = int(time)
        row, at = int((time - whole) * phases + 0.5) * width, 2 * (whole - origin)
        summed = splat(0.0)
        for i in range(0, width, LANES):
            summed += load(source, at + i) * load(bank, row + i)
        store(lanes, 0, summed)
        output[n] = complex(
            lanes[0] + lanes[2] + lanes[4] + lanes[6], lanes[1] + lanes[3] + lanes[5] + lanes[7]
        )
    return output


class Resampler:
    """Gives `ratio` samples for each one taken, aligned in time with the input.

    Signals within 0.43 of the lower rate, either way, pass with an error under -55 dB.
    """

    def __init__(self, ratio: float) -> None:
        if not 1 / MAX_RATIO <= ratio <= MAX_RATIO:
            raise InputError(
                f"cannot resample by {ratio:g}; the rates must lie within a factor of {MAX_RATIO}"
            )
        bandwidth = min(ratio, 1.0)
        self._step = 1 / ratio
        self._reach = 2 * round(_REACH / bandwidth / 2)
        self._held: Samples
        self._origin = self._made = 0
        self._bank = np.repeat(sinc_bank(self._reach, math.ceil(_PHASES * bandwidth), bandwidth), 2, axis=1)
        self.reset()

    def process(self, samples: Samples) -> Samples:
        held = np.concatenate([self._held, samples], dtype=np.complex64)
        # One sample is spared, so that rounding in the times can never reach past the end.
        end = max(math.ceil((self._origin + held.size - 2 * self._reach) / self._step), self._made)
        output = _interpolate(held, self._origin, self._bank, self._made, end - self._made, self._step)
        used = min(int(end * self._step) - self._origin, held.size)
        self._held, self._origin, self._made = held[used:], self._origin + used, end
        return output

    def flush(self) -> Samples:
        """Return the output up to the time of the last input, and start afresh."""
        output = self.process(np.zeros(self._reach + 1, np.complex64))
        self.reset()
        return output

    def reset(self) -> None:
        self._held = np.zeros(self._reach - 1, np.complex64)
        self._origin = self._made = 0
