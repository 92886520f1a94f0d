"""Running a sweep's batches in parallel, with counts that do not depend on how."""

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass

from transceiver.measure.sweep.journal import Journal
from transceiver.measure.sweep.result import Result
from transceiver.measure.sweep.trial import BATCH_FRAMES, Counts, run_batch

_JOBS_A_WORKER = 3


@dataclass(frozen=True)
class Limits:
    """A point stops at `max_frames`, or at `errors` frame errors once it has had `min_frames`."""

    errors: int = 100
    max_frames: int = 2000
    min_frames: int = 100

    def reached(self, frames: int, frame_errors: int) -> str | None:
        if frame_errors >= self.errors and frames >= self.min_frames:
            return "errors"
        return "frames" if frames >= self.max_frames else None


def run_sweep(
    results: Sequence[Result],
    limits: Limits,
    seed: int,
    executor: Executor,
    workers: int,
    journal: Journal | None = None,
) -> Iterator[Result]:
    """Fill in `results`, yielding one after each batch that it gains.

    Batches are counted strictly in order, and those computed past a point's end are thrown away.
    """

    def jobs() -> Iterator[tuple[Result, int, int]]:
        for result in results:
            for batch, first in enumerate(range(0, limits.max_frames, BATCH_FRAMES)):
                if result.stopped:
                    break
                yield result, batch, min(BATCH_FRAMES, limits.max_frames - first)

    waiting = jobs()
    pending: deque[tuple[Result, int, Counts | Future[Counts]]] = deque()
    frames = errors = 0
    while True:
        while len(pending) < _JOBS_A_WORKER * workers and (job := next(waiting, None)):
            result, batch, size = job
            known = journal.find(result.point, batch, size) if journal else None
            pending.append(
                (result, batch, known or executor.submit(run_batch, result.point, seed, batch, size))
            )
            if known:  # a finished point must not start batches only to throw them away
                break
        if not pending:
            return
        result, batch, outcome = pending.popleft()
        if result.stopped:
            if isinstance(outcome, Future):
                outcome.cancel()
            continue
        counts = outcome.result() if isinstance(outcome, Future) else outcome
        if journal and counts is not outcome:
            journal.add(result.point, batch, counts)
        result.batches.append(counts)
        frames, errors = (frames * bool(batch) + counts.frames, errors * bool(batch) + counts.frame_errors)
        result.stopped = limits.reached(frames, errors)
        yield result
