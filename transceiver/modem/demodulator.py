"""From one synchronised frame to its checked payload."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from transceiver.arrays import Bits, Samples
from transceiver.coding.scrambler import descramble, scramble
from transceiver.dsp.front_end import mix
from transceiver.dsp.spurs import without_tones
from transceiver.modem.equaliser import Equaliser
from transceiver.modem.estimator import Estimator
from transceiver.modem.frame import Failure, Frame, FrameDetail
from transceiver.modem.header import AIR_FORMAT_VERSION, HEADER_BYTES, PAYLOAD_CRC_BYTES, Header, payload_crc
from transceiver.modem.layout import Layout
from transceiver.modem.mcs import MCS_TABLE
from transceiver.modem.synchroniser import Capture
from transceiver.modem.transmitter import encode_cells
from transceiver.modem.turbo import Attempt, TurboLoop, calibrate

_TURBO_ROUNDS = 16
_SPREAD_ROUNDS = 4
"""A spread pilot lies under the data, so even the fast receiver must take the data away to see it well."""

_SPREAD_NOISE_GUESS = 0.1
_ALIASES = (1, -1, 2, -2, 3, -3)


class _Outcome(NamedTuple):
    attempt: Attempt
    header: Header | None
    payload: bytes
    failure: Failure | None


def _decibels(ratio: float) -> float:
    return 10 * math.log10(max(ratio, 1e-30))


def _check(bits: Bits, header: Header, packed_header: bytes) -> tuple[bytes, bool]:
    information = descramble(bits, HEADER_BYTES + header.sequence)
    payload, crc = information[: header.length], information[header.length :][:PAYLOAD_CRC_BYTES]
    return payload, crc == payload_crc(packed_header, payload)


class Demodulator:
    """Holds only constants, so several threads may decode frames with one instance."""

    def __init__(self, layout: Layout, sample_rate_hz: float, turbo: bool) -> None:
        self._layout, self._waveform = layout, layout.waveform
        self._symbol_rate_hz = sample_rate_hz / self._waveform.samples_per_symbol
        self._estimator = Estimator(layout)
        self._equaliser = Equaliser(layout, self._estimator)
        self._loop = TurboLoop(layout, self._estimator, self._equaliser)
        self._rounds = _TURBO_ROUNDS if turbo else 0 if self._waveform.guarded else _SPREAD_ROUNDS
        self._capacities = [self._waveform.payload_bytes(mcs) for mcs in MCS_TABLE]

    def demodulate(self, capture: Capture, detail: bool) -> Frame:
        linear = self._first_attempt(capture.body)
        outcome = self._decode(capture.body, linear)
        if outcome.failure and (cleaned := without_tones(capture.body)) is not None:
            capture = capture._replace(body=cleaned)
            linear = self._first_attempt(cleaned)
            outcome = self._decode(cleaned, linear)
        if outcome.failure == "header":
            for alias in self._aliases(capture):
                retry = self._first_attempt(alias.body)
                if (found := self._decode(alias.body, retry)).header:
                    capture, linear, outcome = alias, retry, found
                    break
        attempt, header, payload, failure = outcome
        sent = None
        if header and not failure and (detail or not self._waveform.guarded):
            sent = encode_cells(self._layout, header, payload)
        noise = linear.noise if self._waveform.guarded else attempt.noise
        if sent is not None and not self._waveform.guarded:
            attempt = self._with_hindsight(capture.body, attempt, sent)
            noise = attempt.noise
        precision = (linear if self._waveform.guarded else attempt).equalised.precision
        sinr = precision[0] if self._waveform.modulation == "otfs" else np.expm1(np.log1p(precision).mean())
        return Frame(
            payload=b"" if failure else payload,
            unchecked_payload=payload if failure else b"",
            failure="truncated" if failure and capture.truncated else failure,
            mcs=MCS_TABLE[header.mcs_index].name if header else None,
            kind=header.kind if header else None,
            stream_id=header.stream_id if header else None,
            sequence=header.sequence if header else None,
            start_sample=capture.start_sample,
            snr_db=_decibels(max(1 - noise, 1e-3) / noise),
            sinr_db=_decibels(float(sinr)),
            power_dbfs=_decibels(capture.power),
            frequency_offset_hz=capture.track.offset_cycles * self._symbol_rate_hz,
            clock_offset_ppm=1e6 * capture.track.clock_error,
            detail=self._detail(capture, attempt, noise, sent) if detail else None,
        )

    def _aliases(self, capture: Capture) -> Iterator[Capture]:
        """The frame at other carrier offsets that its pilots fit as well, for the header to choose from.

        In fast fading, an offset taken from one preamble can miss by more than the pilots can see.
        """
        track = capture.track
        for steps in _ALIASES if track.frames == 1 else ():
            cycles = steps / self._waveform.pilot_interval_symbols
            yield capture._replace(
                body=mix(capture.body, 0j, 1.0, -2 * math.pi * cycles),
                track=track._replace(offset_cycles=track.offset_cycles + cycles),
            )

    def _first_attempt(self, body: Samples) -> Attempt:
        response = self._estimator.from_pilots(body)
        guarded = self._waveform.guarded
        noise = response.snapshot_noise * self._layout.pilot_energy if guarded else _SPREAD_NOISE_GUESS
        return Attempt(response, noise, self._equaliser.equalise(body, response, noise))

    def _decode(self, body: Samples, attempt: Attempt) -> _Outcome:
        layout = self._layout
        cells, precision = attempt.equalised
        if not self._waveform.guarded:
            # The noise is still a guess, but the header's cells have unit power, so the rest is error.
            excess = np.mean(np.abs(cells[layout.header.positions]) ** 2) - 1
            precision = np.full_like(precision, 1 / max(excess, 0.2))
        packed = descramble(layout.header.read(cells, precision))
        header = Header.unpack(packed)
        if header is None:
            return _Outcome(attempt, None, b"", "header")
        if header.version != AIR_FORMAT_VERSION or header.mcs_index >= len(MCS_TABLE):
            return _Outcome(attempt, None, b"", "version")
        if header.length > self._capacities[header.mcs_index]:
            return _Outcome(attempt, None, b"", "header")

        coding = layout.payload(MCS_TABLE[header.mcs_index])
        payload, good = b"", False
        if self._waveform.guarded:
            payload, good = _check(coding.read(cells, precision), header, packed)
        if not good and self._rounds:
            header_cells = np.zeros_like(cells)
            layout.header.write(scramble(packed), header_cells)
            start = calibrate(attempt, header_cells, layout)
            for bits, attempt in self._loop.rounds(body, start, header_cells, coding, self._rounds):  # noqa: B007
                payload, good = _check(bits, header, packed)
                if good:
                    break
        return _Outcome(attempt, header, payload, None if good else "payload")

    def _with_hindsight(self, body: Samples, attempt: Attempt, sent: Samples) -> Attempt:
        """The channel and noise as the whole decoded frame shows them."""
        symbols = self._layout.body(sent)
        response = self._estimator.refine(
            body, symbols, self._estimator.refine(body, symbols, attempt.response)
        )
        residual = self._estimator.residual(body, symbols, response)[self._waveform.prefix_symbols :]
        return Attempt(response, float(np.mean(np.abs(residual) ** 2)) + 1e-9, attempt.equalised)

    def _detail(self, capture: Capture, attempt: Attempt, noise: float, sent: Samples | None) -> FrameDetail:
        layout, at = self._layout, self._estimator.intervals
        cells = attempt.equalised.cells[layout.payload_positions]
        error = None if sent is None else np.mean(np.abs(cells - sent[layout.payload_positions]) ** 2)

        waveform = self._waveform
        middles = waveform.prefix_symbols + (np.arange(waveform.doppler_bins) + 0.5) * waveform.delay_bins
        position = (middles - at.origin) / at.length
        interval = np.clip(position.astype(int), 0, at.number - 1)
        powers = np.vander(2 * (position - interval) - 1, 3, increasing=True)
        response = np.einsum("dpb,bp->bd", attempt.response.polynomials[:, :, interval], powers)
        return FrameDetail(
            received=capture.body,
            sent=layout.pilot_body.copy() if sent is None else layout.body(sent),
            response=response.astype(np.complex64),
            cells=cells,
            reference_tap=capture.track.reference_tap,
            noise_power=noise,
            evm_db=None if error is None else _decibels(float(error)),
        )
