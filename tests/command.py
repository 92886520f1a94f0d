"""Running `otfs` in tests: in this process where that will do, or as a real process."""

import contextlib
import io
import json
import socket
import subprocess
import sys
from dataclasses import dataclass

from transceiver.cli.main import main

OTFS = [sys.executable, "-m", "transceiver"]


@dataclass
class Result:
    status: int
    stdout: str
    stderr: str

    @property
    def events(self):
        return [json.loads(line) for line in self.stdout.splitlines()]

    @property
    def summary(self):
        assert self.stdout, self.stderr
        assert self.events[-1]["event"] == "summary"
        return self.events[-1]


def otfs(*words):
    stdout, stderr = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(stdout), contextlib.redirect_stderr(stderr):
        status = main([str(word) for word in words])
    return Result(status, stdout.getvalue(), stderr.getvalue())


@contextlib.contextmanager
def started(*words, **options):
    """A real `otfs` process with its output piped, killed on the way out if it still runs."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    with subprocess.Popen([*OTFS, *map(str, words)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def finished(process, timeout_s=120):
    stdout, stderr = process.communicate(timeout=timeout_s)
    return Result(process.returncode, stdout, stderr)


def free_port(kind=socket.SOCK_STREAM):
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
