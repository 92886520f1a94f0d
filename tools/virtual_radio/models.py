"""The radios that can be imitated, and what each does with a setting."""

from dataclasses import dataclass

MAX_TX_GAIN_DB = 89.75


@dataclass(frozen=True, kw_only=True)
class Model:
    name: str
    frequency_hz: tuple[float, float]
    rate_hz: tuple[float, float]
    bandwidth_hz: tuple[float, float]
    rx_gain_db: tuple[float, float]
    tx_gain_db: tuple[float, float] = (0.0, MAX_TX_GAIN_DB)
    master_clock_hz: float | None = None
    """If fixed, the rate is this divided by a whole number."""
    oscillator_ppm: float
    profile: str

    @property
    def is_pluto(self) -> bool:
        return self.profile == "pluto"

    def limits(self, key: str, rx_frequency_hz: float) -> tuple[float, float] | None:
        """The range of a setting such as `rx.gain`, or None if it has none."""
        if key == "rx.gain" and self.is_pluto and not 1.3e9 < rx_frequency_hz <= 4e9:
            return (-1.0, 73.0)
        by_quantity = {"frequency": self.frequency_hz, "rate": self.rate_hz, "bandwidth": self.bandwidth_hz}
        by_key = {"rx.gain": self.rx_gain_db, "tx.gain": self.tx_gain_db}
        return by_key.get(key) or by_quantity.get(key[3:])

    def coerce(self, key: str, value: float, rx_frequency_hz: float) -> float | None:
        """The value that takes effect. Out of range, a Pluto refuses (None) and a USRP takes the nearest."""
        if (limits := self.limits(key, rx_frequency_hz)) is None:
            return value
        nearest = min(max(value, limits[0]), limits[1])
        if self.is_pluto and nearest != value:
            return None
        if key.endswith("rate") and self.master_clock_hz:
            return self.master_clock_hz / round(self.master_clock_hz / nearest)
        return nearest


MODELS = {
    "pluto": Model(
        name="ADALM-PLUTO",
        frequency_hz=(325e6, 3.8e9),
        rate_hz=(520833, 61.44e6),
        bandwidth_hz=(200e3, 40e6),
        rx_gain_db=(-3, 71),
        oscillator_ppm=25,
        profile="pluto",
    ),
    "b210": Model(
        name="B210",
        frequency_hz=(70e6, 6e9),
        rate_hz=(62.5e3, 61.44e6),
        bandwidth_hz=(200e3, 56e6),
        rx_gain_db=(0, 76),
        oscillator_ppm=2,
        profile="b210",
    ),
    "n210": Model(
        name="N210r4",
        frequency_hz=(400e6, 4.4e9),
        rate_hz=(100e6 / 512, 25e6),
        bandwidth_hz=(40e6, 40e6),
        rx_gain_db=(0, 31.5),
        tx_gain_db=(0, 31.5),
        master_clock_hz=100e6,
        oscillator_ppm=2.5,
        profile="n210",
    ),
}
