"""A channel whose paths move: a simulated drive, or a sounded one played back."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from transceiver.arrays import Reals, Samples
from transceiver.channel.paths import MAX_DELAY_S, MAX_PATHS, Path
from transceiver.errors import InputError

_SAME_PATH_SHARE = 0.15
_SAME_PATH_DELAY_S, _SAME_PATH_DOPPLER_HZ = 100e-9, 50.0


class Route:
    """Paths given at rising `times_s` [n] by `amplitudes`, `delays_s` and `dopplers_hz` [n, paths].

    All three are interpolated linearly, and held outside the times given. Each path's phase starts at
    `phases_rad` [paths] and is the integral of its Doppler shift, so it never jumps.
    """

    def __init__(
        self,
        times_s: ArrayLike,
        amplitudes: ArrayLike,
        delays_s: ArrayLike,
        dopplers_hz: ArrayLike,
        phases_rad: ArrayLike = 0.0,
    ) -> None:
        self._times_s = times = np.asarray(times_s, float)
        self._table = table = np.array(np.broadcast_arrays(amplitudes, delays_s, dopplers_hz), float)
        if table.ndim != 3 or times.shape != table.shape[1:2] or not 1 <= table.shape[2] <= MAX_PATHS:
            raise InputError(f"a route needs [times] and [times, paths] arrays, with 1 to {MAX_PATHS} paths")
        if not (
            times.size
            and np.isfinite(table).all()
            and np.isfinite(times).all()
            and np.all(np.diff(times) > 0)
        ):
            raise InputError("a route needs finite values at rising times")
        self.max_delay_s, self.max_doppler_hz = float(table[1].max()), float(np.abs(table[2]).max())
        if table[1].min() < 0 or self.max_delay_s > MAX_DELAY_S:
            raise InputError(f"a route's delays must be from 0 to {MAX_DELAY_S} s")
        steps = np.diff(times)[:, None] * (table[2, 1:] + table[2, :-1]) / 2
        self._cycles = np.cumsum(np.vstack([np.zeros(table.shape[2]), steps]), axis=0)
        self._cycles += np.asarray(phases_rad) / (2 * np.pi)

    @property
    def paths(self) -> tuple[Path, ...]:
        gains = self._table[0, 0] * np.exp(2j * np.pi * self._cycles[0])
        return tuple(
            Path(gain=complex(gain), delay_s=float(delay_s), doppler_hz=float(doppler_hz))
            for gain, delay_s, doppler_hz in zip(gains, *self._table[1:, 0], strict=True)
            if gain
        )

    def realise(self, rng: np.random.Generator) -> "Route":
        return self

    def at(self, start_s: float, step_s: float, count: int) -> tuple[Samples, Reals]:
        times_s = start_s + step_s * np.arange(count)
        last = self._times_s.size - 1
        before = np.clip(np.searchsorted(self._times_s, times_s, "right") - 1, 0, last)
        after = np.minimum(before + 1, last)
        since_s = (times_s - self._times_s[before])[:, None]
        span_s = (self._times_s[after] - self._times_s[before])[:, None]
        share = np.clip(since_s / np.where(span_s > 0, span_s, np.inf), 0, 1)
        earlier, later = self._table[:, before], self._table[:, after]
        amplitudes, delays_s, dopplers_hz = (1 - share) * earlier + share * later
        cycles = self._cycles[before] + since_s * (self._table[2, before] + dopplers_hz) / 2
        return (amplitudes * np.exp(2j * np.pi * cycles)).astype(np.complex64), delays_s


def join_snapshots(times_s: Reals, snapshots: Sequence[Reals]) -> Route:
    """Follow paths through unlabelled snapshots, each [paths, 4]: amplitude, delay, Doppler and phase.

    A path with no near match in the next snapshot fades out where it is, and a new one fades in.
    """
    from scipy.optimize import linear_sum_assignment  # slow to import

    everything = np.concatenate(snapshots)[:, 1:3]
    reach = np.maximum(
        _SAME_PATH_SHARE * np.ptp(everything, axis=0), [_SAME_PATH_DELAY_S, _SAME_PATH_DOPPLER_HZ]
    )
    # A slot is free again only after a snapshot of silence, hence room for three generations.
    table = np.zeros((len(snapshots), 3 * max(map(len, snapshots)), 3))
    table[0, : len(snapshots[0])] = snapshots[0][:, :3]
    phases_rad = np.zeros(table.shape[1])
    phases_rad[: len(snapshots[0])] = snapshots[0][:, 3]
    for now, found in enumerate(snapshots[1:], 1):
        alive = np.flatnonzero(table[now - 1, :, 0])
        free = iter(np.flatnonzero(~table[max(now - 2, 0) : now, :, 0].any(axis=0)))
        distance = np.linalg.norm((found[:, None, 1:3] - table[now - 1, alive, 1:]) / reach, axis=2)
        pairs = zip(*linear_sum_assignment(np.minimum(distance, 1)), strict=True)
        slots = {new: alive[old] for new, old in pairs if distance[new, old] < 1}
        table[now, :, 1:] = table[now - 1, :, 1:]
        for new, path in enumerate(found):
            if new not in slots:
                slots[new] = next(free)
                table[now - 1, slots[new], 1:] = path[1:3]
            table[now, slots[new]] = path[:3]
    used = table[:, :, 0].any(axis=0)
    amplitudes, delays_s, dopplers_hz = table[:, used].transpose(2, 0, 1)
    return Route(times_s, amplitudes, delays_s, dopplers_hz, phases_rad[used])
