"""Times GNU Radio's `ofdm_rx`: 64 subcarriers, prefix 16, uncoded QPSK, AWGN at 25 dB.

Run it with the system's Python. Prints: samples, CPU seconds of all threads, frames sent, frames good.
"""

import time

import numpy as np
from gnuradio import blocks, digital, gr

FRAMES, PAYLOAD_BYTES = 1000, 300  # much longer payloads overflow the transmitter's buffers
MODEM = {"fft_len": 64, "cp_len": 16, "packet_length_tag_key": "length", "bps_payload": 2}


def main() -> None:
    rng, sending, sent = np.random.default_rng(0), gr.top_block(), blocks.vector_sink_c()
    source = blocks.vector_source_b(list(rng.bytes(FRAMES * PAYLOAD_BYTES)))
    packets = blocks.stream_to_tagged_stream(1, 1, PAYLOAD_BYTES, "length")
    sending.connect(source, packets, digital.ofdm_tx(**MODEM), sent)
    sending.run()
    samples = np.pad(np.array(sent.data()) / np.std(sent.data()), (1000, 10_000))
    samples += 10 ** (-25 / 20) / np.sqrt(2) * rng.standard_normal(2 * samples.size).view(complex)

    receiving, received = gr.top_block(), blocks.vector_sink_b()
    receiving.connect(blocks.vector_source_c(samples.tolist()), digital.ofdm_rx(**MODEM), received)
    start_s = time.process_time()
    receiving.run()
    print(samples.size, time.process_time() - start_s, FRAMES, len(received.data()) // PAYLOAD_BYTES)


if __name__ == "__main__":
    main()
