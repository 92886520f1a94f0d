"""A GNU Radio flowgraph to put between `otfs tx` and `otfs rx`. Run it with the system's Python."""

import argparse

import pmt
from gnuradio import blocks, channels, gr, zeromq

ZMQ_BLOCKS = {
    "push": (zeromq.pull_source, zeromq.push_sink),
    "pub": (zeromq.sub_source, zeromq.pub_sink),
    "rep": (zeromq.req_source, zeromq.rep_sink),
}
TIMEOUT_MS = 100


def assorted_tag_value() -> object:
    """One of each kind of value, so that a receiver's tag parser is put to work."""
    vectors = [pmt.init_u8vector(3, [1, 2, 3]), pmt.init_f32vector(2, [1, 2]), pmt.init_c32vector(1, [1j])]
    scalars = [pmt.PMT_T, pmt.from_long(-7), pmt.from_long(2**40), pmt.from_uint64(9), pmt.from_complex(1j)]
    table = pmt.dict_add(pmt.make_dict(), pmt.intern("rx_freq"), pmt.from_double(2.4e9))
    return pmt.make_tuple(*vectors, *scalars, table, pmt.make_vector(2, pmt.PMT_NIL))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", help="the endpoint that otfs tx binds")
    parser.add_argument("sink", help="the endpoint that otfs rx connects to")
    parser.add_argument("--pattern", choices=ZMQ_BLOCKS, default="push")
    parser.add_argument("--tags", action="store_true", help="pass tags, and add some")
    arguments = parser.parse_args()

    source, sink = (
        block(gr.sizeof_gr_complex, 1, address, TIMEOUT_MS, arguments.tags, 16)
        for block, address in zip(
            ZMQ_BLOCKS[arguments.pattern], (arguments.source, arguments.sink), strict=True
        )
    )
    channel = channels.channel_model(
        noise_voltage=0.03, frequency_offset=0.01, epsilon=1.00005, taps=[0.9, 0, 0.3j, 0.2]
    )
    # The strobe's samples are zeros, so adding them adds only its tags.
    strobe = blocks.tags_strobe(gr.sizeof_gr_complex, assorted_tag_value(), 5000, pmt.intern("example"))
    adder, flowgraph = blocks.add_cc(), gr.top_block()
    flowgraph.connect(source, channel, adder, sink)
    flowgraph.connect(strobe, (adder, 1))
    flowgraph.run()


if __name__ == "__main__":
    main()
