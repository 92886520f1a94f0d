"""The real gpsd on loopback, fed by gpsfake."""

import contextlib
import os
import shutil
import signal
import subprocess

import pytest

from tests.nmea import nmea_log
from transceiver.measure.position.track import Fix

needs_gpsfake = pytest.mark.skipif(not shutil.which("gpsfake"), reason="gpsd-clients is not installed")


@contextlib.contextmanager
def gpsfake(folder, port, latitude_deg):
    """Drive east along `latitude_deg` at 20 m/s, 35 m above the sea, on a day in 2024."""
    log = folder / f"{latitude_deg}.nmea"
    log.write_text(nmea_log(Fix(1.72e9 + n, latitude_deg, 5 + 3e-4 * n, 35, 20) for n in range(600)))
    command = ["gpsfake", "--quiet", "--cycle", "0.05", "--port", str(port), str(log)]
    environment = os.environ | {"TMPDIR": str(folder)}
    process = subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL, start_new_session=True)
    try:
        yield
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()
