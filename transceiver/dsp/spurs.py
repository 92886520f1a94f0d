"""Cancelling steady tones, such as a radio's own spurs, in a wideband signal."""

import numpy as np
import scipy.fft

from transceiver.arrays import Samples

_MAX_TONES = 4
_PROMINENCE = 40.0
"""How far above the spectrum's mean a line must stand. Fading and noise together stay below this."""


def without_tones(samples: Samples) -> Samples | None:
    """Return `samples` [n] less their prominent tones, or None if they have none."""
    size = scipy.fft.next_fast_len(2 * samples.size)
    cleaned = samples
    for _ in range(_MAX_TONES):
        spectrum = np.abs(scipy.fft.fft(cleaned, size))
        line = int(spectrum.argmax())
        before, peak, after = spectrum.take([line - 1, line, line + 1], mode="wrap").tolist()
        if not peak**2 > _PROMINENCE * float(spectrum @ spectrum) / size or peak <= min(before, after):
            break
        cycles = (line + (after - before) / (2 * (2 * peak - before - after))) / size
        tone = np.exp(2j * np.pi * cycles * np.arange(samples.size)).astype(np.complex64)
        cleaned = cleaned - tone * (np.vdot(tone, cleaned) / np.float32(samples.size))
    return None if cleaned is samples else cleaned
