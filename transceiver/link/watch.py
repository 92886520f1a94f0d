"""Keeping evidence for a diagnosis, for as long as nothing has decoded."""

from transceiver.link.diagnosis import Diagnoser, Diagnosis
from transceiver.link.receiving import Listener, Receiving
from transceiver.radio.base import Block


class Watch(Listener):
    def __init__(self, receiving: Receiving) -> None:
        self._receiving = receiving
        self._diagnoser = Diagnoser(receiving.receiver.waveform, receiving.sample_rate_hz)

    def on_block(self, block: Block) -> None:
        if not self._receiving.stats.frames_ok:
            self._diagnoser.observe(block.samples)

    def diagnose(self) -> Diagnosis:
        return self._diagnoser.diagnose(self._receiving.stats, self._receiving.overruns)
