"""Sending a stream through time-varying paths."""

import math

import numpy as np

from transceiver.arrays import Floats, Reals, Samples
from transceiver.channel.paths import Realisation
from transceiver.dsp.resampler import sinc_bank
from transceiver.errors import InputError
from transceiver.jit import kernel
from transceiver.simd import LANES, load, splat, store

MAX_DELAY_SAMPLES = 1 << 20
MAX_DOPPLER_CYCLES = 0.01
"""The greatest Doppler shift as a share of the sample rate. More than this is a carrier offset."""

_REACH, _PHASES = 12, 1024
_RUN = 16
_TURN_A_KNOT_RAD = 0.1
_LONGEST_KNOT_SPACING = 1024
_KNOTS_A_CALL = 512


@kernel
def _add_paths(
    held: Samples,
    history: int,
    gains: Samples,
    delays: Reals,
    bank: Floats,
    spacing: int,
    skipped: int,
    count: int,
) -> Samples:
    """Output n is the sum over paths of gain(n) * held[history + n - delay(n)].

    Gains run linearly between knots `spacing` apart, the first `skipped` samples before output 0.
    """
    phases, taps = bank.shape[0] - 1, bank.shape[1]
    source = held.view(np.float32)
    output = np.zeros(count + _RUN, np.complex64)
    run = np.empty(_RUN, np.complex64)
    sums = run.view(np.float32)
    ramp = np.empty(_RUN, np.float32)
    for i in range(_RUN):
        ramp[i] = i
    for knot in range(gains.shape[0] - 1):
        begin = knot * spacing - skipped
        first, end = max(begin, 0), min(begin + spacing, count)
        for i in range(first, first + _RUN):
            output[i] = 0  # the interval before ran past its end
        for path in range(gains.shape[1]):
            gain, slope = gains[knot, path], (gains[knot + 1, path] - gains[knot, path]) / spacing
            if gain == 0 and slope == 0:
                continue
            whole = math.ceil(delays[knot, path])
            pulse = bank[int((whole - delays[knot, path]) * phases + 0.5)]
            for n in range(first, end, _RUN):
                at = 2 * (history + n - whole + 1 - taps // 2)
                a = b = c = d = splat(0.0)
                for j in range(taps):
                    a += load(source, at + 2 * j) * pulse[j]
                    b += load(source, at + 2 * j + LANES) * pulse[j]
                    c += load(source, at + 2 * j + 2 * LANES) * pulse[j]
                    d += load(source, at + 2 * j + 3 * LANES) * pulse[j]
                for part, value in enumerate((a, b, c, d)):
                    store(sums, part * LANES, value)
                for i in range(0, _RUN, LANES):
                    weight = (load(ramp, i) + (n - begin)) * slope + gain
                    store(output, n + i, load(output, n + i) + load(run, i) * weight)
    return output[:count]


class Multipath:
    """Output is aligned with input, so the last few samples wait for the next block or for `flush`."""

    def __init__(self, paths: Realisation, sample_rate_hz: float) -> None:
        self._paths, self._rate_hz = paths, sample_rate_hz
        self._longest = math.ceil(paths.max_delay_s * sample_rate_hz)
        cycles = paths.max_doppler_hz / sample_rate_hz
        if self._longest > MAX_DELAY_SAMPLES:
            raise InputError(f"a path is {self._longest} samples late; the limit is {MAX_DELAY_SAMPLES}")
        if cycles > MAX_DOPPLER_CYCLES:
            raise InputError(
                f"a Doppler shift of {paths.max_doppler_hz:.4g} Hz is more than {MAX_DOPPLER_CYCLES:.0%} of "
                f"the sample rate, {sample_rate_hz:g} S/s; raise that, or give a frequency offset instead"
            )
        spacing = int(min(_TURN_A_KNOT_RAD / (math.tau * cycles + 1e-12), _LONGEST_KNOT_SPACING))
        self._spacing = spacing // _RUN * _RUN or spacing
        self._history = self._longest + _REACH + 1
        self._held = np.zeros(self._history, np.complex64)
        self._made = 0

    def process(self, samples: Samples) -> Samples:
        held = np.concatenate([self._held, samples, np.zeros(_RUN, np.complex64)], dtype=np.complex64)
        total = max(held.size - _RUN - self._history - _REACH, 0)
        pieces, done = [np.empty(0, np.complex64)], 0
        while done < total:
            knot, skipped = divmod(self._made + done, self._spacing)
            count = min(total - done, _KNOTS_A_CALL * self._spacing - skipped)
            step_s = self._spacing / self._rate_hz
            gains, delays_s = self._paths.at(
                knot * step_s, step_s, -(-(skipped + count) // self._spacing) + 1
            )
            bank, delays = sinc_bank(_REACH, _PHASES), delays_s * self._rate_hz
            pieces.append(
                _add_paths(held, self._history + done, gains, delays, bank, self._spacing, skipped, count)
            )
            done += count
        self._held, self._made = held[total:-_RUN], self._made + total
        return pieces[1] if len(pieces) == 2 else np.concatenate(pieces)

    def flush(self) -> Samples:
        """Return what is held back and the last echoes, as if silence followed."""
        return self.process(np.zeros(self._longest + _REACH, np.complex64))
