"""Bits to symbols and back: CRC, scrambler, LDPC and QAM."""
