"""What a command says: rows and a summary for people, or JSON lines for programs."""

import json
import math
import os
import sys
import threading
from typing import Any


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity, and knows nothing of NumPy's scalars."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    if hasattr(value, "tolist"):
        return _finite(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Output:
    """Writes to standard output, or to standard error if `stdout_taken` by payload or samples."""

    def __init__(self, as_json: bool, stdout_taken: bool = False) -> None:
        self.as_json = as_json
        self.closed = threading.Event()
        """Set once the reader has gone, as after `| head`. Later events are dropped."""
        self._stream = sys.stderr if stdout_taken else sys.stdout
        self._lock = threading.Lock()

    def event(self, name: str, fields: dict[str, Any], text: str | None) -> None:
        """Say one thing, from any thread: `fields` with `--json`, otherwise `text` if there is any."""
        line = json.dumps(_finite({"event": name} | fields), default=str) if self.as_json else text
        with self._lock:
            try:
                if line is not None:
                    print(line, file=self._stream, flush=True)
            except BrokenPipeError:
                self.closed.set()
                # Python flushes again as it exits, and would complain.
                os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())


def note(message: str) -> None:
    """Tell the person at the terminal something that is not a result."""
    print(f"otfs: {message}", file=sys.stderr, flush=True)
