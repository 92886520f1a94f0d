from tools import soak


def test_a_short_soak_crosses_the_sequence_wrap():
    assert soak.soak(2500, seed=1) == []


def test_the_soak_notices_a_wrong_byte(monkeypatch):
    frame = soak.Transmitter.frame
    monkeypatch.setattr(soak.Transmitter, "frame", lambda tx, data, mcs: frame(tx, data[::-1], mcs))
    assert any("wrong" in problem for problem in soak.soak(50, seed=1))
