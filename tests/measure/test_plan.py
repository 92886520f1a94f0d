from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from transceiver.errors import InputError
from transceiver.measure.campaign.plan_file import parse_plan
from transceiver.radio.base import RadioSettings

PLAN = """
Label = Over The Air
dwell_s = 0,7
rx_gain_db = 30 dB
frequency_hz = 915M

[[step]]
frequency_hz = [2.4 GHz, 5.8 GHz]
MCS = ["QPSK-1/2", "16qam-3/4"]
tx_gain_db = 40

[[step]]
dwell_s = 1 min
"""


def parse(text):
    return parse_plan(text, Path("plan.toml"))


def test_lists_multiply_out_and_the_top_gives_defaults():
    steps = parse(PLAN).steps
    assert [(step.frequency_hz, step.mcs, step.dwell_s) for step in steps] == [
        (2.4e9, "qpsk-1/2", 0.7),
        (2.4e9, "16qam-3/4", 0.7),
        (5.8e9, "qpsk-1/2", 0.7),
        (5.8e9, "16qam-3/4", 0.7),
        (915e6, "qpsk-1/2", 60),
    ]
    assert {step.rx_gain_db for step in steps} == {30}


def test_a_step_without_a_gain_transmits_at_the_lowest():
    plan = parse(PLAN)
    assert [plan.radio_settings(plan.steps[n], "tx", RadioSettings()).tx_gain_db for n in (3, 4)] == [40, 0]


def test_waveform_files_are_found_beside_the_plan(tmp_path):
    (tmp_path / "short.toml").write_text("doppler_bins = 8")
    plan = parse_plan(f'waveform = ["short.toml", "OFDM"]{PLAN}', tmp_path / "plan.toml")
    assert {(s.waveform.doppler_bins, s.waveform.modulation) for s in plan.steps} == {
        (8, "otfs"),
        (32, "ofdm"),
    }


@pytest.mark.parametrize(
    "start", ["2026-05-04T09:30:00Z", "2026-05-04T11:30:00+02:00", "2026-05-04 09:30 UTC"]
)
def test_the_cycle_counts_from_the_start(start):
    slot = parse(f"start_utc = {start}{PLAN}").slot_at(1_777_887_000 + 62.8 + 0.8)
    assert (slot.step, slot.start_s) == (1, pytest.approx(1_777_887_063.5, abs=1e-5))


@given(st.floats(1.7e9, 2.1e9))
def test_slots_tile_time(utc_s):
    plan = parse(PLAN)
    slot = plan.slot_at(utc_s)
    assert slot.start_s - 1e-5 <= utc_s < slot.end_s
    assert plan.slot_at(slot.end_s).step == (slot.step + 1) % 5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("frequency_hz = 1e9", "label is missing"),
        ("label = cabled", "frequency_hz is missing"),
        (PLAN.replace("Over The Air", "real"), "label: should be 'simulated', 'cabled' or 'over the air'"),
        (PLAN + "dwel = 1", r"step\[2\]: unknown key 'dwel' \(did you mean dwell_s"),
        (PLAN + "mcs = 8psk", r"step\[2\].mcs\[1\]: unknown MCS"),
        (PLAN + "waveform = papr", r"step\[2\]: unknown waveform.*did you mean paper"),
        (PLAN + "frequency_hz = 2.4", r"frequency_hz\[1\]: should be greater than or equal to 1000"),
        (PLAN + "frequency_hz = []", "at least 1"),
        (PLAN + "rx_gain_db = [1, 2]\ncalibration_db = -30", "one rx_gain_db only"),
        (PLAN.replace("rx_gain_db = 30 dB", "") + "rx_gain_db = 1", "some steps only"),
        (PLAN + f"tx_gain_db = {[0] * 5000}\nrx_gain_db = {[0] * 5000}", "limit of 1000 steps"),
        ("settle_s = 1" + PLAN, "step 1 needs a dwell_s of at least 2.02"),
        ("start_utc = 04/05/2026" + PLAN, "start_utc: '04/05/2026' is not a time"),
        ("format = 2" + PLAN, "format 1, not 2"),
    ],
    ids=lambda value: value[-20:],
)
def test_errors_name_the_file_and_key(text, message):
    with pytest.raises(InputError, match=f"plan.toml: .*{message}"):
        parse(text)
