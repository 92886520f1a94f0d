"""The board's end of the SoapySDR driver in driver.cpp, and the building of that driver."""

import hashlib
import os
import subprocess
import tempfile
from pathlib import Path

from tools.virtual_radio.converters import TxQueue
from tools.virtual_radio.server import INVALID, Session

_SOURCE = Path(__file__).with_name("driver.cpp")
_OVERFLOW = -4


def build_driver() -> Path:
    """Compile the driver unless that has been done. Its folder belongs in `SOAPY_SDR_PLUGIN_PATH`."""
    version = hashlib.sha256(_SOURCE.read_bytes()).hexdigest()[:12]
    module = _SOURCE.parents[2] / "build" / f"virtual-soapy-{version}" / "libVirtualRadio.so"
    if not module.exists():
        module.parent.mkdir(parents=True, exist_ok=True)
        # Built aside and renamed, so that a process running in parallel never loads half a file.
        with tempfile.TemporaryDirectory(dir=module.parents[1]) as folder:
            built = Path(folder, module.name)
            flags = ["-O1", "-std=c++17", "-Wall", "-shared", "-fPIC"]
            subprocess.run(["g++", *flags, _SOURCE, "-o", built, "-lSoapySDR"], check=True)
            os.replace(built, module)
    return module


def _time_or_none(text: str) -> int | None:
    return None if text == "now" else int(text)


class SoapySession(Session):
    """The driver opens one connection for control and one more for each stream."""

    def do_model(self) -> None:
        self.reply(self.board.model.name)

    def do_get(self, key: str) -> None:
        self.reply(self.board.settings.get(key, 0.0))

    def do_set(self, key: str, value: str) -> None:
        self.reply(0 if self.board.set(key, float(value)) else INVALID)

    def do_limits(self, key: str) -> None:
        self.reply(" ".join(map(str, self.board.limits(key) or (0, 0))))

    def do_locked(self) -> None:
        self.reply(int("no-reference" not in self.board.faults))

    def do_time(self, which: str) -> None:
        self.reply(self.board.pulse_ns if which == "pulse" else self.board.time_ns)

    def do_settime(self, which: str, time_ns: str) -> None:
        with self.board.lock:
            if which == "pulse":
                self.board.time_at_next_pulse_ns = int(time_ns)
            else:
                self.board.time_ns = int(time_ns)
        self.reply(0)

    def do_start(self, side: str, capacity: str, time_ns: str) -> None:
        if side not in ("rx", "tx"):
            raise ValueError(side)
        self.open_stream(side, int(capacity), _time_or_none(time_ns))

    def do_stop(self) -> None:
        self.close_stream()
        self.reply(0)

    def do_read(self, count: str, timeout_us: str) -> None:
        if (reading := self.board.read(int(count), int(timeout_us) / 1e6)) is None:
            self.reply(f"{_OVERFLOW} 0")
        else:
            self.reply(f"{len(reading[1])} {reading[0]}", reading[1].astype("<i2").tobytes())

    def do_accept(self, count: str) -> None:
        self.reply(self.board.accepted(int(count)))

    def do_write(self, count: str, end: str, time_ns: str, timeout_us: str) -> None:
        samples = self.receive_samples(int(count))
        self.reply(self.board.write(samples, end == "1", _time_or_none(time_ns), int(timeout_us) / 1e6))

    def do_status(self, timeout_us: str) -> None:
        with self.board.lock:
            events = (self.board.tx or TxQueue(0)).events
            self.board.lock.wait_for(lambda: events, int(timeout_us) / 1e6)
            event = events.popleft() if events else "none"
        self.reply(event)
