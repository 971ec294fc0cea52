"""The columns of each table, and the names and units that they go by."""

import math
import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import polars as pl

from app.ingest.options import Kind

# From a unit to the column's own: a factor or a function. The first unit is the column's own.
Units = Mapping[str, float | Callable[[pl.Series], pl.Series]]

WATTS: Units = {"W": 1, "watts": 1, "kW": 1e3}
DBM: Units = {
    "dBm": 1,
    "dBW": lambda x: x + 30,
    "W": lambda x: 10 * x.log10() + 30,
    "watts": lambda x: 10 * x.log10() + 30,
    "mW": lambda x: 10 * x.log10(),
}
MHZ: Units = {"MHz": 1, "Hz": 1e-6, "kHz": 1e-3, "GHz": 1e3}
METRES: Units = {"m": 1, "km": 1e3, "ft": 0.3048}
DEGREES: Units = {"deg": 1, "degrees": 1, "°": 1, "rad": 180 / math.pi}
SHARE: Units = {"ratio": 1, "%": 0.01, "percent": 0.01, "pct": 0.01}
RATE: Units = {
    prefix + unit: factor * bits
    for prefix, factor in {"k": 1, "": 1e-3, "M": 1e3, "G": 1e6}.items()
    for unit, bits in {"bps": 1, "bit/s": 1, "B/s": 8}.items()
}
VOLUME: Units = {
    prefix + unit: factor * bits
    for prefix, factor in {"M": 1, "": 1e-6, "k": 1e-3, "G": 1e3, "T": 1e6}.items()
    for unit, bits in {"bit": 1, "bits": 1, "B": 8, "byte": 8, "bytes": 8}.items()
} | {f"{prefix}iB": 8e-6 * 1024**power for power, prefix in enumerate("KMG", 1)}


def name_key(name: str) -> str:
    """A header without its case, spacing and punctuation."""
    plain = unicodedata.normalize("NFKC", name).casefold().replace("%", "percent")
    return re.sub(r"[\W_]", "", plain)


@dataclass(frozen=True)
class Column:
    """A column. `synonyms` are other names, separated by spaces, each of which may end in a unit.

    A synonym that ends in `!` means nothing without a unit, and `name=unit` implies that unit.
    """

    name: str
    synonyms: str = ""
    type: Literal["number", "text", "flag", "time", "as saved"] = "number"
    units: Units = field(default_factory=dict)
    low: float = -math.inf
    high: float = math.inf

    @cached_property
    def spellings(self) -> dict[str, str | None]:
        """For the key of each header that means this column, its unit. None: it needs one."""
        own = next(iter(self.units), "")
        found: dict[str, str | None] = {}
        for synonym in self.synonyms.split():
            stem, _, implied = synonym.rstrip("!").partition("=")
            found |= {name_key(stem + unit): unit for unit in self.units}
            found[name_key(stem)] = None if synonym.endswith("!") else implied or own
        return found | {name_key(self.name): own}

    def unit_named(self, text: str) -> str | None:
        """The unit that `text` spells. Case matters only where it tells bits from bytes."""
        text = re.sub(r"^([KMGT])b$", r"\1bit", text).replace("b/s", "bps").replace("Bps", "B/s")
        return next((unit for unit in self.units if unit.casefold() == text.casefold()), None)

    def convert(self, values: pl.Series, unit: str) -> pl.Series:
        how = self.units.get(unit, 1)
        return how(values) if callable(how) else values * how


CELL_ID = Column("cell_id", "cell cell_name eutrancell eutrancellfdd nrcell eci nci", "text")
POINT_ID = Column("point_id", "point point_name test_point pixel pixel_id bin bin_id", "text")
SITE_ID = Column("site_id", "site site_name enodeb enodeb_id enb_id gnb_id station", "text")
TIME = Column("time", "timestamp datetime date_time", "time")
# A date in a column of its own, beside the time of day or instead of a time.
DATE = Column("date", "day", "text")
POSITION = (
    Column("lat", "lat latitude", units=DEGREES, low=-90, high=90),
    Column("lon", "lon lng long longitude", units=DEGREES, low=-180, high=180),
    Column("x_m", "x easting", units=METRES, low=-1e8, high=1e8),
    Column("y_m", "y northing", units=METRES, low=-1e8, high=1e8),
)
CELLS = (
    CELL_ID,
    SITE_ID,
    Column("carrier", "layer earfcn earfcn_dl arfcn nrarfcn band", "text"),
    Column("bandwidth_mhz", "bandwidth bw dl_bandwidth", units=MHZ, low=0.1, high=2000),
    Column("tx_power_dbm", "tx_power! power! max_tx_power!", units=DBM, low=-30, high=90),
    Column("signalling_share", "signalling_share signaling_share", units=SHARE, low=0, high=0.99),
    Column("site_static_w", "site_static site_static_power", units=WATTS, low=0, high=1e6),
    Column("static_w", "static static_power", units=WATTS, low=0, high=1e6),
    Column("dynamic_w", "dynamic dynamic_power", units=WATTS, low=0, high=1e6),
    Column("dynamic_exponent", low=0.01, high=100),
    Column("sleep_w", "sleep sleep_power", units=WATTS, low=0, high=1e6),
    Column("site_base_w", "site_base site_base_power", units=WATTS, low=0, high=1e6),
    Column("radio_id", "radio radio_unit rru rru_id", "text"),
    Column("radio_static_w", "radio_static radio_static_power", units=WATTS, low=0, high=1e6),
    Column("radio_sleep_w", "radio_sleep radio_sleep_power", units=WATTS, low=0, high=1e6),
    Column("power_preset", type="text"),
    Column("wake_s", "wake_time!", units={"s": 1, "sec": 1, "min": 60}, low=0, high=3600),
    Column("technology", type="text"),
    Column("standalone", type="flag"),
    Column("indoor", type="flag"),
    Column("device_share", "device_share", units=SHARE, low=0.001, high=1),
    Column("downlink_share", "downlink_share", units=SHARE, low=0.01, high=1),
    Column("subcarrier_khz", "scs subcarrier_spacing", units={"kHz": 1}, low=1, high=960),
    Column("transceivers", "tx_ports antenna_ports", low=1, high=1024),
    Column("mimo_gain", low=0.1, high=20),
    Column("always_on", "never_sleep", "flag"),
    Column("eta_bw", low=0.001, high=100),
    Column("eta_sinr", low=0.001, high=1000),
    *POSITION,
    Column("azimuth_deg", "azimuth bearing", units=DEGREES, low=-360, high=360),
    Column("height_m", "height antenna_height", units=METRES, low=0, high=1000),
    Column("tilt_deg", "tilt downtilt total_tilt", units=DEGREES, low=-90, high=90),
    Column("beamwidth_deg", "beamwidth hbw horizontal_beamwidth", units=DEGREES, low=0, high=360),
    Column(
        "antenna_gain_dbi",
        "gain antenna_gain",
        units={"dBi": 1, "dB": 1, "dBd": lambda x: x + 2.15},
        low=-20,
        high=50,
    ),
    Column("frequency_mhz", "frequency freq dl_frequency", units=MHZ, low=100, high=100_000),
    Column("dn", "distinguished_name ldn", "text"),
)
LOSS = Column("loss_db", "loss path_loss pl coupling_loss", units={"dB": 1}, low=0, high=500)
SIGMA = Column("sigma_db", "sigma", units={"dB": 1}, low=0, high=30)
USERS = Column("users", "population subscribers", low=0, high=1e12)
DEMAND = Column("demand_kbps", "demand! traffic! throughput!", units=RATE, low=0, high=1e9)
MEASURES = (
    Column(
        "traffic_kbps",
        "traffic! dl_traffic! throughput! dl_throughput! cell_throughput! DRB.PdcpSduBitrateDl",
        units=RATE,
    ),
    Column(
        "volume_mbit",
        "volume! dl_volume! data_volume! dl_data_volume! traffic! dl_traffic! traffic_volume! "
        "dl_traffic_volume! DRB.PdcpSduVolumeDL",
        units=VOLUME,
    ),
    Column(
        "prb_load",
        "prb_load prb! dl_prb! prb_utilisation! prb_utilization! dl_prb_utilisation! "
        "dl_prb_utilization! prb_usage! dl_prb_usage! RRU.PrbTotDl=%",
        units=SHARE,
    ),
    Column(
        "user_rate_kbps", "user_rate! user_throughput! dl_user_throughput! DRB.UEThpDl", units=RATE
    ),
    Column("prb_used", "RRU.PrbUsedDl"),
    Column("prb_available", "RRU.PrbAvailDl"),
    Column("power_w", "power! avg_power! PEE.AvgPower", units=WATTS),
    Column("energy_kwh", "energy! PEE.Energy", units={"kWh": 1, "Wh": 1e-3, "J": 1 / 3.6e6}),
)
COUNTERS = (
    Column("time", f"{TIME.synonyms} start_time begin_time period_start period_start_time", "time"),
    Column("end_time", "period_end period_end_time", "time"),
    DATE,
    Column(
        "period_s",
        "period! duration! granularity! granularity_period!",
        units={"s": 1, "sec": 1, "min": 60, "minutes": 60, "h": 3600},
        low=1,
        high=86_400,
    ),
    Column("cell_id", f"{CELL_ID.synonyms} object dn measObjLdn", "text"),
    SITE_ID,
    Column("radio_id", "radio radio_unit rru rru_id", "text"),
    Column("suspect", "suspect_flag", "flag"),
    Column("counter", "counter_name kpi kpi_name metric measType", "text"),
    Column("value", "counter_value kpi_value"),
    *MEASURES,
)
REPORT_ID = Column("report_id", "mr_id measurement_report_id", "text")
RSRP = Column("rsrp_dbm", "rsrp ss_rsrp", units={"dBm": 1})


@dataclass(frozen=True)
class Schema:
    """A table's columns, those that every row needs, and those that tell its rows apart."""

    columns: tuple[Column, ...]
    required: tuple[str, ...]
    key: tuple[str, ...] = ()

    def __getitem__(self, name: str) -> Column:
        return next(column for column in self.columns if column.name == name)


SCHEMAS: dict[Kind, Schema] = {
    "cells": Schema(CELLS, ("cell_id", "site_id", "carrier"), ("cell_id",)),
    "points": Schema((POINT_ID, *POSITION, USERS), ("point_id",), ("point_id",)),
    "pathloss": Schema(
        (CELL_ID, POINT_ID, LOSS, SIGMA, TIME),
        ("cell_id", "point_id", "loss_db"),
        ("cell_id", "point_id", "time"),
    ),
    "demand": Schema(
        (TIME, DATE, POINT_ID, DEMAND), ("point_id", "demand_kbps"), ("time", "point_id")
    ),
    "counters": Schema(COUNTERS, ()),
    "rsrp": Schema((TIME, DATE, REPORT_ID, CELL_ID, POINT_ID, RSRP, *POSITION), ("cell_id",)),
}
