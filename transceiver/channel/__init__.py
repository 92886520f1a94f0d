"""The time-varying channel and radio impairments, emulated."""

from transceiver.channel.emulator import Channel
from transceiver.channel.impairments import Impairments
from transceiver.channel.paths import ChannelModel, Path, PathList
from transceiver.channel.profiles import CHANNEL_NAMES, load_channel
from transceiver.channel.route import Route

__all__ = [
    "CHANNEL_NAMES",
    "Channel",
    "ChannelModel",
    "Impairments",
    "Path",
    "PathList",
    "Route",
    "load_channel",
]
