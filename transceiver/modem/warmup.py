"""Loading or compiling the modem's kernels before a radio starts."""

from collections.abc import Callable

from numba.core import event

from transceiver.modem.receiver import Receiver
from transceiver.modem.transmitter import Transmitter
from transceiver.modem.waveform import Waveform


class _CompileListener(event.Listener):
    def __init__(self, on_compile: Callable[[], None] | None) -> None:
        self._on_compile = on_compile

    def on_start(self, _: event.Event) -> None:
        if self._on_compile:
            self._on_compile()
            self._on_compile = None

    def on_end(self, _: event.Event) -> None:
        pass


def warm_up(waveform: Waveform, receiver: str = "fast", on_compile: Callable[[], None] | None = None) -> None:
    """Run every kernel that this receiver can need. `on_compile` is called once if any is not cached."""
    with event.install_listener("numba:compile", _CompileListener(on_compile)):
        transmitter = Transmitter(waveform, "qpsk-1/3")
        samples = transmitter.frame(b"")
        # A frame that is cut short fails, and so takes the turbo receiver through its loop.
        cut = transmitter.frame(b"", "256qam-5/6")[: -waveform.frame_samples // 4]
        listener = Receiver(waveform, receiver=receiver, detail=True)
        listener.process(samples)
        listener.process(cut)
        listener.flush()
