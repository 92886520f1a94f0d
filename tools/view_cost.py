"""Measure what a watching browser costs: the CPU time of `otfs rx` replaying a file in real time."""

import statistics
import subprocess
import tempfile
import time
from contextlib import ExitStack

from benchmarks import OTFS, cpu_s
from browser import chromium

SECONDS, ROUNDS = 12, 3


def cores_used(capture: str, view: bool, watched: bool) -> float:
    command = [*OTFS, "rx", "--radio", capture, "--realtime", *["--view-address", "0"] * view]
    with ExitStack() as stack:
        browser = stack.enter_context(chromium()) if watched else None
        process = stack.enter_context(
            subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        )
        stack.callback(process.terminate)
        assert process.stdout
        first_line = process.stdout.readline()
        if browser:
            browser.get(first_line.split()[-1])
        time.sleep(1.5)
        before_s = cpu_s(process.pid)
        time.sleep(SECONDS - 4)
        return (cpu_s(process.pid) - before_s) / (SECONDS - 4)


def main() -> None:
    cases = {"no view": (False, False), "view, no browser": (True, False), "view, watched": (True, True)}
    with tempfile.TemporaryDirectory() as folder:
        clean, faded = (f"file:{folder}/{name}.sigmf-meta" for name in ("clean", "faded"))
        for words in (
            ["tx", "--radio", clean, "--sample-rate", "4M", "--seconds", str(SECONDS)],
            ["channel", "--radio", clean, "--to", faded],
        ):
            subprocess.run([*OTFS, *words], stdout=subprocess.DEVNULL, check=True)
        rounds = [[cores_used(faded, *case) for case in cases.values()] for _ in range(ROUNDS)]
    medians = [statistics.median(values) for values in zip(*rounds, strict=True)]
    for name, cores in zip(cases, medians, strict=True):
        print(f"{name:<18}{cores:.3f} cores, {cores / medians[0] - 1:+.1%}")


if __name__ == "__main__":
    main()
