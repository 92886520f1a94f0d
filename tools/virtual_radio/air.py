"""Two virtual radios, each hearing the other through the channel emulator, and the clock that runs them."""

import threading
import time
from typing import Self

import numpy as np

from tools.virtual_radio.board import Board
from tools.virtual_radio.iiod import IiodSession
from tools.virtual_radio.models import MODELS
from tools.virtual_radio.server import Server
from tools.virtual_radio.soapy import SoapySession
from transceiver.arrays import Samples
from transceiver.channel import Channel, Impairments, load_channel
from transceiver.dsp.resampler import Resampler

_STEP_S = 0.005
_PATIENCE_S = 1.5
"""How long the clock waits for a late host. After that it runs on until the host has caught up."""
_MAX_LAG_S = 0.02


class _Path:
    """From one board's transmitter to the other's receiver."""

    def __init__(self, source: Board, sink: Board, channel: str, doppler_hz: float, seed: int) -> None:
        self.source, self.sink = source, sink
        self._model = load_channel(channel, doppler_hz=doppler_hz)
        self._seed = seed
        self._tuning: tuple[float, float, float] | None = None
        self._owed = {"rx": 0.0, "tx": 0.0}
        # Compiling in the clock's thread would look like a stalled radio.
        self._retune((1e6, 2e6, 1e3))
        self._carry(np.zeros(1024, np.complex64))

    def step(self, step_s: float, amplitude: float) -> None:
        source, sink = self.source, self.sink
        signal = source.emit(self._count(source, "tx", step_s))
        if sink.rx is None:
            return
        tx_hz = source.settings["tx.frequency"] * (1 + source.ppm * 1e-6)
        offset_hz = tx_hz - sink.settings["rx.frequency"] * (1 + sink.ppm * 1e-6)
        rates_hz = source.settings["tx.rate"], sink.settings["rx.rate"]
        if signal is None or abs(offset_hz) >= min(rates_hz) / 2:
            sink.absorb(np.zeros(self._count(sink, "rx", step_s), np.complex64), step_s)
            return
        if self._tuning != (*rates_hz, offset_hz):
            self._retune((*rates_hz, offset_hz))
        sink.absorb(self._carry(signal) * amplitude, step_s)

    def _count(self, board: Board, side: str, step_s: float) -> int:
        due = self._owed[side] + step_s * board.settings[f"{side}.rate"] * (1 + board.ppm * 1e-6)
        count, self._owed[side] = divmod(due, 1)
        return int(count)

    def _retune(self, tuning: tuple[float, float, float]) -> None:
        tx_rate_hz, rx_rate_hz, offset_hz = self._tuning = tuning
        impairments = Impairments(
            frequency_offset_hz=offset_hz, clock_offset_ppm=self.source.ppm - self.sink.ppm
        )
        self._channel = Channel(self._model, tx_rate_hz, impairments=impairments, seed=self._seed)
        self._resampler = Resampler(rx_rate_hz / tx_rate_hz) if rx_rate_hz != tx_rate_hz else None

    def _carry(self, signal: Samples) -> Samples:
        signal = self._channel.process(signal)
        return self._resampler.process(signal) if self._resampler else signal


class Air:
    """Runs from when it is made until `close`. `boards` are the radios A and B.

    `ppm` is each oscillator's error, which moves its carrier and its sample clock together. With no
    `loss_db`, full scale at full transmit gain arrives as full scale at 0 dB of receive gain. The
    clock never runs ahead of the wall's. Unless `realtime`, it also waits for a host that is late, so
    that a busy machine loses no samples.
    """

    def __init__(
        self,
        model: str,
        *,
        ppm: tuple[float, float] = (0.0, 0.0),
        channel: str = "awgn",
        doppler_hz: float = 0.0,
        loss_db: float = 40.0,
        realtime: bool = False,
        seed: int = 0,
    ) -> None:
        self.loss_db = loss_db
        self.realtime = realtime
        self._lock = threading.Condition()
        a, b = self.boards = [Board(MODELS[model], ppm[i], self._lock, seed + i) for i in range(2)]
        self._paths = [_Path(a, b, channel, doppler_hz, seed), _Path(b, a, channel, doppler_hz, seed + 1)]
        self._iiod = [Server(board, IiodSession) for board in self.boards if board.model.is_pluto]
        self._soapy = [Server(board, SoapySession) for board in self.boards]
        self._running = True
        self._clock = threading.Thread(target=self._run, name="sample clock", daemon=True)
        self._clock.start()

    def spec(self, index: int, soapy: bool = False) -> str:
        """What to pass as `--radio` for a board. A Pluto is reached through pyadi-iio unless `soapy`."""
        model = self.boards[index].model
        if not model.is_pluto:
            return f"{model.profile}:driver=virtual_uhd,port={self._soapy[index].port}"
        if soapy:
            return f"soapy:driver=virtual_pluto,port={self._soapy[index].port}"
        return f"pluto:ip:127.0.0.1:{self._iiod[index].port}"

    def _run(self) -> None:
        due_s = time.monotonic()
        true_ns = time.time_ns()
        patient = True
        while self._running:
            with self._lock:
                if not self.realtime:
                    patient = self._lock.wait_for(self._hosts_ready, _PATIENCE_S if patient else 0)
                step_s = self._step_s()
                for path in self._paths:
                    path.step(step_s, 10 ** (-self.loss_db / 20))
                step_ns, pulse_in_ns = round(step_s * 1e9), -true_ns % 1_000_000_000
                for board in self.boards:
                    board.advance(step_ns, pulse_in_ns if pulse_in_ns < step_ns else None)
                self._lock.notify_all()
            true_ns += step_ns
            # When this thread is itself late, let time slip: catching up would flood the hosts.
            due_s = max(due_s + step_s, time.monotonic() - _MAX_LAG_S)
            time.sleep(max(due_s - time.monotonic(), 1e-4))

    def _hosts_ready(self) -> bool:
        return not self._running or not any(board.host_is_late(self._step_s()) for board in self.boards)

    def _step_s(self) -> float:
        """Short enough that no queue can run from full to empty in one step."""
        depths_s = [
            queue.capacity / board.settings[rate]
            for board in self.boards
            for queue, rate in ((board.rx, "rx.rate"), (board.tx, "tx.rate"))
            if queue
        ]
        return min([2 * _STEP_S, *depths_s]) / 2

    def close(self) -> None:
        with self._lock:
            self._running = False
            self._lock.notify_all()
        self._clock.join()
        for board in self.boards:
            board.inject("unplug")
        for server in self._iiod + self._soapy:
            server.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
