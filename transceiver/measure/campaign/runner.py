"""One end of a campaign: follow the timetable, and outlast the radio's troubles."""

import contextlib
import threading
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from transceiver.arrays import Samples
from transceiver.errors import InputError, RadioError
from transceiver.link.payloads import PatternSource
from transceiver.link.receiving import Receiving
from transceiver.link.threads import POLL_S, Crew
from transceiver.link.transmitting import Transmitting
from transceiver.measure.campaign.folder import Event, Manifest
from transceiver.measure.campaign.plan import Plan, Role, Slot
from transceiver.measure.campaign.survey import Survey
from transceiver.modem.frame import FrameKind
from transceiver.modem.transmitter import Transmitter
from transceiver.radio.base import Block, Radio, RadioSettings

_RETRY_S = 1.0
_DRAIN_S = 2.0
_SILENCE_S = 3.0


@dataclass
class Station:
    """A radio that can be opened again, and the clock that it follows."""

    role: Role
    open_radio: Callable[[RadioSettings], Radio]
    settings: RadioSettings = field(default_factory=RadioSettings)
    receiver: str = "fast"
    now_s: Callable[[], float] = time.time
    _radio: Radio | None = None

    def tuned(self, plan: Plan, step: int) -> Radio:
        wanted = plan.radio_settings(plan.steps[step], self.role, self.settings)
        if self._radio is None:
            self._radio = self.open_radio(wanted)
        else:
            self._radio.tune(wanted)
        return self._radio

    def rehearse(self, plan: Plan) -> None:
        """Try every setting, sending nothing, so that one out of range is refused before the drive."""
        settings = {
            plan.radio_settings(step, self.role, self.settings): n for n, step in enumerate(plan.steps)
        }
        for step in settings.values():
            try:
                self.tuned(plan, step)
            except InputError as error:
                raise InputError(f"step {step + 1} ({plan.steps[step].describe()}): {error}") from None

    def close(self) -> None:
        radio, self._radio = self._radio, None
        if radio:
            with contextlib.suppress(RadioError):
                radio.close()


class Runner:
    """Works through the plan until its end or `stop`. `emit` is called from several threads."""

    def __init__(
        self,
        manifest: Manifest,
        folder: Path,
        station: Station,
        emit: Callable[[Event], None],
        stop: threading.Event,
    ) -> None:
        self._plan, self._end_s, self._folder = manifest.plan, manifest.end_s, folder
        self._station, self._emit, self._stop = station, emit, stop
        self._lost = False
        # Receivers leave a slot first, so that each frame they wait for was really sent.
        self._margin_s = self._plan.settle_s / (2 if station.role == "tx" else 1)

    def run(self) -> None:
        plan, station = self._plan, self._station
        if station.now_s() < (plan.start_utc or 0) - _RETRY_S:
            station.close()
        self._wait_until((plan.start_utc or 0) - self._margin_s)
        while not self._stop.is_set() and (next_s := station.now_s() + self._margin_s) + 1e-6 < self._end_s:
            slot = plan.slot_at(next_s)
            try:
                self._serve(replace(slot, end_s=min(slot.end_s, self._end_s) - self._margin_s))
            # A radio that was there at the start and is now unknown has been unplugged, not mistyped.
            except (RadioError, InputError) as error:
                station.close()
                if not self._lost:
                    self._incident(f"Radio lost: {error}")
                self._lost = True
                self._stop.wait(_RETRY_S)

    def _serve(self, slot: Slot) -> None:
        radio = self._station.tuned(self._plan, slot.step)
        if self._lost:
            self._incident("Radio back.")
        self._lost = False
        read_back = {key: value for key, value in asdict(radio.settings).items() if key != "overwrite"}
        self._emit({"event": "step", "utc_s": self._station.now_s(), "step": slot.step, "radio": read_back})
        (self._transmit if self._station.role == "tx" else self._receive)(radio, slot)

    def _receive(self, radio: Radio, slot: Slot) -> None:
        plan, station = self._plan, self._station
        start_s = max(slot.start_s, station.now_s()) + plan.settle_s
        window = _Window(radio, start_s, slot.end_s, station.now_s, self._incident)
        receiving = Receiving(window, plan.steps[slot.step].waveform, station.receiver)
        survey = Survey(plan, slot.step, receiving.receiver, self._emit, live=radio.realtime)
        receiving.listeners.append(survey)
        with contextlib.ExitStack() as stack:
            stack.callback(survey.finish)
            receiving.start(stack.enter_context(Crew()))
            while not receiving.done.wait(POLL_S) and not self._stop.is_set():
                pass

    def _transmit(self, radio: Radio, slot: Slot) -> None:
        step, now_s = self._plan.steps[slot.step], self._station.now_s
        sending = Transmitting(
            radio, Transmitter(step.waveform, step.mcs), PatternSource(), FrameKind.PATTERN
        )
        frames, underruns = 0, radio.underruns
        with Crew() as crew:
            sending.start(crew)
            ending = False
            while not ending:
                self._wait_until(min(now_s() + self._plan.interval_s, slot.end_s), crew.stop)
                if ending := now_s() >= slot.end_s or self._stop.is_set() or crew.stop.is_set():
                    sending.finish()
                    sending.done.wait(_DRAIN_S)
                counts = {
                    "frames_sent": sending.frames_sent - frames,
                    "underruns": radio.underruns - underruns,
                }
                frames, underruns = frames + counts["frames_sent"], underruns + counts["underruns"]
                self._emit({"event": "sent", "utc_s": now_s(), "step": slot.step} | counts)

    def _wait_until(self, utc_s: float, or_event: threading.Event | None = None) -> None:
        """Keeps looking at the clock, which may be set while it waits."""
        while (left_s := utc_s - self._station.now_s()) > 0 and not (or_event and or_event.is_set()):
            if self._stop.wait(min(left_s, POLL_S)):
                return

    def _incident(self, message: str) -> None:
        self._emit({"event": "incident", "utc_s": self._station.now_s(), "message": message})


class _Window(Radio):
    """What a radio hears between two times, as a stream of its own with each block timed in UTC."""

    def __init__(
        self,
        radio: Radio,
        start_s: float,
        end_s: float,
        now_s: Callable[[], float],
        warn: Callable[[str], None],
    ) -> None:
        self.settings, self.realtime = radio.settings, radio.realtime
        self._radio, self._start_s, self._end_s, self._now_s, self._warn = radio, start_s, end_s, now_s, warn
        self._heard_s: float | None = now_s()
        self._begun = False

    def read(self, timeout_s: float = 0.1) -> Block | None:
        if self._now_s() >= self._end_s:
            raise EOFError
        try:
            block = self._radio.read(timeout_s)
        except EOFError:
            raise RadioError("its stream ended") from None
        now_s = self._now_s()
        if block is None:
            if self._heard_s is not None and now_s - self._heard_s > _SILENCE_S:
                self._warn(f"No samples from the radio for {_SILENCE_S:g} s.")
                self._heard_s = None
            return None
        self._heard_s = now_s
        utc_s = now_s - block.samples.size / (self.settings.sample_rate_hz or 1)
        if utc_s < self._start_s or now_s > self._end_s:
            return None
        begun, self._begun = self._begun, True
        return replace(block, time_s=utc_s) if begun else Block(block.samples, time_s=utc_s)

    def write(self, samples: Samples, timeout_s: float = 0.1) -> int:
        return self._radio.write(samples, timeout_s)

    def end_burst(self) -> None:
        self._radio.end_burst()

    def tune(self, settings: RadioSettings) -> None:
        self._radio.tune(settings)

    def close(self) -> None:
        """The radio outlives its windows."""
