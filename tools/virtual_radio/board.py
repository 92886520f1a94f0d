"""One virtual radio: its settings, its converters and its faults, whichever library drives it."""

import threading
from collections import deque

import numpy as np

from tools.virtual_radio.converters import UNDERFLOW, RxQueue, TxQueue, Wire
from tools.virtual_radio.models import Model
from transceiver.arrays import Samples

FAULTS = {
    "overflow": "lose the next received samples, and report it as the device would",
    "drop": "lose the next received samples without a word",
    "repeat": "deliver the next received samples twice",
    "wedge": "overflow, then deliver nothing until the stream is restarted",
    "stall": "deliver nothing, restarted or not",
    "short-writes": "take a random part of each write (SoapySDR)",
    "stuck-rate": "ignore changes of sample rate",
    "no-reference": "lose the external 10 MHz and PPS (USRP)",
    "swap-iq": "exchange I and Q in the receiver",
    "unplug": "break every connection and refuse new ones",
    "heal": "end all faults",
}

_SETTLING_SAMPLES = 300
"""A USRP distorts this many samples at the start of each burst."""
_CALIBRATION_STEP_HZ = 100e6
_CALIBRATION_SAMPLES = 4000
_NOISE_DBFS_PER_HZ = -175.0
"""At 0 dB of gain: a noise figure of about 5 dB under a full scale of about 6 dBm."""
_DC_OFFSET = 0.002 - 0.001j
_FULL_SCALE = 2048


class Board:
    """A radio with 12-bit converters. Hosts call in from their connections' threads, the air from its own.

    `settings` holds numbers under keys such as `rx.gain`; `tx.gain` counts up from the lowest output.
    """

    def __init__(self, model: Model, ppm: float, lock: threading.Condition, seed: int) -> None:
        self.model = model
        self.ppm = ppm
        self.lock = lock
        on = float(model.is_pluto)
        # A Pluto boots with its LO and its tone generators on, 10 dB below full power.
        self.settings = {"tx.gain": 79.75 * on, "tx.lo": on, "tx.dds": on, "rx.gain": 0.0, "rx.agc": on}
        for side in ("rx", "tx"):
            self.settings[f"{side}.frequency"] = 2.45e9
            self.settings[f"{side}.rate"] = 30.72e6 if model.is_pluto else 1e6
            self.settings[f"{side}.bandwidth"] = 18e6 if model.is_pluto else model.bandwidth_hz[1]
        self.history: deque[tuple[str, float]] = deque(maxlen=10_000)
        """Every setting that the host made, in order."""
        self.faults: set[str] = set()
        self.rx: RxQueue | None = None
        self.tx: TxQueue | None = None
        self.flags = {"rx": False, "tx": False}
        """The sticky overflow and underflow flags of a Pluto's FPGA."""
        self.tap: list[Samples] | None = None
        """Set to a list to collect what the DAC converts."""
        self.time_ns = 0
        self.pulse_ns = 0
        self.time_at_next_pulse_ns: int | None = None
        self._calibration_samples = 0
        self._random = np.random.default_rng(seed)

    @property
    def silent(self) -> bool:
        """Whether the transmitter is at its lowest gain, with no stream and its LO off."""
        return self.settings["tx.gain"] < 1 and not self.settings["tx.lo"] and self.tx is None

    def inject(self, fault: str) -> None:
        if fault not in FAULTS:
            raise ValueError(f"unknown fault {fault!r}; choose from {', '.join(FAULTS)}")
        with self.lock:
            self.faults = set() if fault == "heal" else self.faults | {fault}
            if fault == "wedge":
                self.faults.add("overflow")
            self.lock.notify_all()

    def check_plugged(self) -> None:
        if "unplug" in self.faults:
            raise ConnectionError("unplugged")

    def limits(self, key: str) -> tuple[float, float] | None:
        return self.model.limits(key, self.settings["rx.frequency"])

    def set(self, key: str, value: float) -> bool:
        """Change a setting; return False if the radio refuses."""
        with self.lock:
            taken = self.model.coerce(key, value, self.settings["rx.frequency"])
            if taken is None or (key.endswith("rate") and "stuck-rate" in self.faults):
                return False
            if self.model.is_pluto and key.endswith("rate"):
                self.settings["rx.rate"] = self.settings["tx.rate"] = taken
            moved = key == "tx.frequency" and abs(taken - self.settings[key]) > _CALIBRATION_STEP_HZ
            if moved and self.model.is_pluto:
                self._calibration_samples = _CALIBRATION_SAMPLES
            self.settings[key] = taken
            self.history.append((key, taken))
            return True

    def start(self, side: str, capacity: int, time_ns: int | None = None) -> bool:
        """Open a stream; return False if another host has it."""
        with self.lock:
            if getattr(self, side) is not None:
                return False
            if side == "tx":
                self.tx = TxQueue(capacity)
            else:
                self.rx = RxQueue(capacity, self.time_ns if time_ns is None else time_ns)
                self.faults.discard("wedge")
            self.history.append((f"{side}.stream", 1.0))
            self.lock.notify_all()
            return True

    def stop(self, side: str) -> None:
        with self.lock:
            setattr(self, side, None)
            self.history.append((f"{side}.stream", 0.0))
            self.lock.notify_all()

    def read(self, count: int, timeout_s: float) -> tuple[int, Wire] | None:
        """Return a time and samples, or None for an overflow.

        A USRP gives what it has when the time runs out. A Pluto gives all or nothing, and no overflow.
        """
        usrp = not self.model.is_pluto
        with self.lock:
            rx = self.rx or RxQueue(0, 0)
            self.lock.wait_for(
                lambda: rx.queued >= count or (usrp and rx.holds_overflow) or "unplug" in self.faults,
                timeout_s,
            )
            self.check_plugged()
            taken = rx.take(count if usrp or rx.queued >= count else 0, contiguous=usrp)
            self.lock.notify_all()
            return taken and (rx.start_ns + round(taken[0] * 1e9 / self.settings["rx.rate"]), taken[1])

    def write(self, samples: Wire, end: bool, time_ns: int | None, timeout_s: float) -> int:
        """Queue samples and return how many. A USRP takes what fits, a Pluto all or nothing."""
        with self.lock:
            tx = self.tx or TxQueue(0)
            needed = len(samples) if self.model.is_pluto else 1
            self.lock.wait_for(
                lambda: tx.capacity - tx.queued >= needed or "unplug" in self.faults, timeout_s
            )
            self.check_plugged()
            count = min(len(samples), tx.capacity - tx.queued)
            if count < needed:
                return 0
            tx.put(samples[:count], end and count == len(samples), time_ns)
            self.lock.notify_all()
            return count

    def accepted(self, count: int) -> int:
        """How much of a write the SoapySDR driver is to take."""
        with self.lock:
            return int(self._random.integers(count) + 1) if count and "short-writes" in self.faults else count

    def host_is_late(self, step_s: float) -> bool:
        """Whether running the clock on would lose samples."""
        tx, rx = self.tx, self.rx
        starved = tx and tx.expects_more and tx.queued < 1.01 * step_s * self.settings["tx.rate"]
        return bool(starved or (rx and rx.capacity - rx.queued < 1.1 * step_s * self.settings["rx.rate"]))

    def emit(self, count: int) -> Samples | None:
        """Run the DAC. Return the antenna's signal, 1.0 being full scale at full gain, or None if off."""
        if not self.settings["tx.lo"] or (self.tx is None and not self._calibration_samples):
            return None
        tx = self.tx or TxQueue(0)
        wire, starts = tx.take(count, self.time_ns, self.settings["tx.rate"])
        if self.model.is_pluto and UNDERFLOW in tx.events:
            self.flags["tx"] = True
            tx.events.clear()
        signal = ((wire >> 4).astype(np.float32) / _FULL_SCALE).view(np.complex64).ravel()
        if self.tap is not None:
            self.tap.append(signal.copy())
        for start in starts if not self.model.is_pluto else ():
            settling = signal[start : start + _SETTLING_SAMPLES]
            settling[:] = 0.3 * self._noise(len(settling))
        signal *= 10 ** ((self.settings["tx.gain"] - self.model.tx_gain_db[1]) / 20)
        if junk := min(self._calibration_samples, count):
            signal[:junk] = self._noise(junk)
            self._calibration_samples -= junk
        return signal

    def absorb(self, signal: Samples, step_s: float) -> None:
        """Run the ADC on the `step_s` of signal that begins now."""
        rx = self.rx
        if rx is None or rx.start_ns >= self.time_ns + step_s * 1e9:
            return
        rate_hz = self.settings["rx.rate"]
        wire = self._digitise(signal[max(round((rx.start_ns - self.time_ns) * rate_hz / 1e9), 0) :])
        if "overflow" in self.faults or rx.queued + len(wire) > rx.capacity:
            rx.mark_overflow()
            self.flags["rx"] = True
        elif not self.faults & {"drop", "wedge", "stall"}:
            for _ in range(2 if "repeat" in self.faults else 1):
                rx.put(wire)
        self.faults -= {"overflow", "drop", "repeat"}
        rx.converted += len(wire)

    def _digitise(self, signal: Samples) -> Wire:
        noise_rms = 10 ** (_NOISE_DBFS_PER_HZ / 20) * self.settings["rx.rate"] ** 0.5
        gain = 10 ** (self.settings["rx.gain"] / 20)
        analog = signal * gain + self._noise(len(signal)) * max(noise_rms * gain, 0.5 / _FULL_SCALE)
        pairs = (analog + _DC_OFFSET).view(np.float32).reshape(-1, 2)
        wire = np.rint(pairs * _FULL_SCALE).clip(-_FULL_SCALE, _FULL_SCALE - 1).astype(np.int16)
        return wire[:, ::-1] if "swap-iq" in self.faults else wire

    def _noise(self, count: int) -> Samples:
        return (self._random.standard_normal(2 * count, np.float32) * 0.5**0.5).view(np.complex64)

    def advance(self, step_ns: int, pulse_in_ns: int | None) -> None:
        """Move device time on. `pulse_in_ns` says when a PPS edge falls within the step."""
        if pulse_in_ns is not None and "no-reference" not in self.faults:
            if self.time_at_next_pulse_ns is not None:
                self.time_ns, self.time_at_next_pulse_ns = self.time_at_next_pulse_ns - pulse_in_ns, None
            self.pulse_ns = self.time_ns + pulse_in_ns
        self.time_ns += round(step_ns * (1 + self.ppm * 1e-6))
