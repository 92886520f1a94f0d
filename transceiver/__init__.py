"""An OTFS software-defined-radio transceiver built on the discrete Zak transform."""
