"""Both ends as real processes on the real clock."""

import signal

import pytest

from tests.campaigns import events, table
from tests.command import finished, free_port, otfs, started
from tests.gpsfake import gpsfake, needs_gpsfake
from tests.virtual_radios import Bench, wait_until

PLAN = """
label = "simulated"
sample_rate_hz = 250e3
frequency_hz = "2.4 GHz"
mcs = ["qpsk-1/2", "16qam-1/2"]
dwell_s = 1.5
interval_s = 0.25
"""


def run(tmp_path, role, radio, *more):
    words = (tmp_path / "plan.toml", "--role", role, "--radio", radio, "--output", tmp_path / role)
    return started("campaign", "run", *words, *more)


def steps_heard(folder, since_s=0.0):
    good = (e for e in events(folder, "interval") if e["frames_ok"] and not e["frames_off_plan"])
    return {event["step"] for event in good if event["utc_s"] > since_s}


@needs_gpsfake
def test_two_ends_keep_step_by_utc_through_a_crash(tmp_path):
    (tmp_path / "plan.toml").write_text(PLAN)
    air, gps_port, folder = f"tcp://127.0.0.1:{free_port()}", free_port(), tmp_path / "rx"
    receiver = (tmp_path, "rx", f"zmq:rx={air}", "--gpsd", f"127.0.0.1:{gps_port}")
    with gpsfake(tmp_path, gps_port, 48.25), run(tmp_path, "tx", f"zmq:tx={air}") as transmitter:
        with run(*receiver):
            wait_until(lambda: steps_heard(folder) and events(folder, "position"))
        before = (folder / "results.jsonl").read_bytes()
        with run(*receiver) as resumed:
            wait_until(lambda: len(events(folder, "start")) == 2)
            wait_until(lambda: steps_heard(folder, events(folder, "start")[1]["utc_s"]) == {0, 1})
            resumed.send_signal(signal.SIGTERM)
            heard = finished(resumed)
        transmitter.send_signal(signal.SIGINT)
        assert (heard.status, finished(transmitter).status) == (0, 0), heard.stderr
    assert "48.25000" in heard.stdout
    assert (folder / "results.jsonl").read_bytes().startswith(before)
    summary = otfs("campaign", "report", folder, "--json").summary
    assert 0 < summary["frames_ok"] <= sum(event["frames_sent"] for event in events(tmp_path / "tx", "sent"))
    assert "48.25" in {row["latitude_deg"] for row in table(folder / "report" / "intervals.csv")}
    assert "transmitter's folder" in otfs("campaign", "report", tmp_path / "tx").stderr


def test_a_virtual_pluto_is_unplugged_and_plugged_in_again(tmp_path):
    (tmp_path / "plan.toml").write_text(f"tx_gain_db = 70\nrx_gain_db = 40{PLAN.replace('250e3', '600e3')}")
    folder = tmp_path / "rx"
    with Bench("pluto") as bench, run(tmp_path, "tx", bench.specs[0]), run(tmp_path, "rx", bench.specs[1]):
        wait_until(lambda: steps_heard(folder))
        bench.b.inject("unplug")
        wait_until(lambda: any("Radio lost" in event["message"] for event in events(folder, "incident")))
        lost_s = events(folder, "incident")[-1]["utc_s"]
        bench.b.inject("heal")
        wait_until(lambda: steps_heard(folder, lost_s))
    assert events(folder, "step")[-1]["radio"]["rx_gain_db"] == 40


@pytest.mark.parametrize(
    ("top", "words", "message"),
    [
        ("", ["--role", "both"], "rx or tx"),
        ("", ["--frequency", "1G"], "the plan sets"),
        ("", ["--radio", "file:a.cf32"], "live radio"),
        ("", ["--gpsd", "127.0.0.1:x"], "not a gpsd address"),
        ("", ["--receiver", "slow"], "unknown receiver"),
        ("start_utc = 2020-01-01\nduration_s = 60", [], "ended at 2020-01-01T00:01:00Z"),
    ],
)
def test_mistakes_are_refused_before_a_folder_is_made(tmp_path, top, words, message):
    (tmp_path / "plan.toml").write_text(top + PLAN)
    radio = f"zmq:rx=tcp://127.0.0.1:{free_port()}"
    result = otfs(
        "campaign", "run", tmp_path / "plan.toml", "--radio", radio, "--output", tmp_path / "rx", *words
    )
    assert (result.status, message in result.stderr) == (2, True), result.stderr
    assert not (tmp_path / "rx").exists()
