"""Running independent jobs on this machine's cores, or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager

from transceiver.errors import InputError

_CONNECT_TIMEOUT_S = 10


def local_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end with it even if it is killed outright."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def job_pool(workers: int | None = None, scheduler: str | None = None) -> Iterator[tuple[Executor, int]]:
    """Yield an executor and the number of jobs that it runs at once. Jobs and results must pickle.

    `workers` defaults to all local cores; 1 stays in this process. `scheduler` is a Dask address.
    """
    if scheduler is not None:
        with _cluster(scheduler) as pool:
            yield pool
        return
    workers = workers or local_cores()
    executor: Executor = ThreadPoolExecutor(1)
    if workers > 1:
        # Forking a process that runs threads can copy a held lock.
        executor = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _follow_parent)
    try:
        yield executor, workers
    finally:
        executor.shutdown(cancel_futures=True)


@contextmanager
def _cluster(address: str) -> Iterator[tuple[Executor, int]]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client.get_executor(pure=False), max(sum(client.nthreads().values()), 1)
