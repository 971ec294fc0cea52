"""The cells of a network, as one array for each property."""

import inspect
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from solver.arrays import BELOW_ONE, FINITE, NOT_NEGATIVE, POSITIVE, Ints, flags, floats, or_unset
from solver.groups import PowerGroups


def unique_ids(name: str, ids: Iterable[object]) -> list[str]:
    """The ids as text, refused if one comes twice."""
    texts = [str(item) for item in ids]
    if len(set(texts)) < len(texts):
        raise ValueError(f"{name} {Counter(texts).most_common(1)[0][0]!r} comes more than once")
    return texts


def _labels(name: str, values: Iterable[object], size: int) -> tuple[list[str], Ints]:
    texts = [values] * size if isinstance(values, str) else [str(item) for item in values]
    if len(texts) != size:
        raise ValueError(f"{name} needs one value or {size}, but has {len(texts)}")
    return texts, np.unique(texts, return_inverse=True)[1].astype(np.int64)


class Cells:
    """Each keyword takes one value for all cells or one a cell, and is kept as an array.

    Args:
        cell_id: The cells' names.
        site_id: The site of each cell. By default each cell is its own site.
        carrier: Only cells of one carrier interfere.
        tx_power_dbm: Transmit power over the whole band.
        signalling_share: The part of the band that carries no traffic.
        site_static_w: What a site draws while any of its cells is on; one value a site.
        static_w, dynamic_w, dynamic_exponent: A cell that is on draws
            `static_w + dynamic_w * min(load, 1) ** dynamic_exponent`.
        sleep_w: What a cell that is off draws.
        eta_bw, eta_sinr: Link efficiencies. NaN takes the policy's.
        frequency_mhz, azimuth_deg: Used only to find each sector's lowest carrier. NaN: unknown.
        load_factor: A correction that multiplies the modelled load.
        in_service: A cell that is not stays off and is never counted on, even if `always_on`.

    Attributes:
        site_index, carrier_index: Each cell's site and carrier, numbered from 0.
        site_w: `site_static_w` for each site number.
        groups: The equipment that cells share, with its power.
    """

    def __init__(
        self,
        cell_id: Iterable[object],
        *,
        site_id: Iterable[object] | None = None,
        carrier: Iterable[object] = "1",
        bandwidth_mhz: ArrayLike = 20.0,
        tx_power_dbm: ArrayLike = 46.0,
        signalling_share: ArrayLike = 0.0,
        site_static_w: ArrayLike = 500.0,
        static_w: ArrayLike = 280.0,
        dynamic_w: ArrayLike = 564.0,
        dynamic_exponent: ArrayLike = 1.0,
        sleep_w: ArrayLike = 0.0,
        always_on: ArrayLike = False,
        eta_bw: ArrayLike = np.nan,
        eta_sinr: ArrayLike = np.nan,
        frequency_mhz: ArrayLike = np.nan,
        azimuth_deg: ArrayLike = np.nan,
        load_factor: ArrayLike = 1.0,
        in_service: ArrayLike = True,
    ) -> None:
        self.cell_id = unique_ids("cell_id", cell_id)
        if not (size := len(self.cell_id)):
            raise ValueError("a network needs at least one cell")
        sites = self.cell_id if site_id is None else site_id
        self.site_id, self.site_index = _labels("site_id", sites, size)
        self.carrier, self.carrier_index = _labels("carrier", carrier, size)
        self.bandwidth_mhz = floats("bandwidth_mhz", bandwidth_mhz, size, POSITIVE)
        self.tx_power_dbm = floats("tx_power_dbm", tx_power_dbm, size)
        self.signalling_share = floats("signalling_share", signalling_share, size, BELOW_ONE)
        self.site_static_w = floats("site_static_w", site_static_w, size, NOT_NEGATIVE)
        self.static_w = floats("static_w", static_w, size, NOT_NEGATIVE)
        self.dynamic_w = floats("dynamic_w", dynamic_w, size, NOT_NEGATIVE)
        self.dynamic_exponent = floats("dynamic_exponent", dynamic_exponent, size, POSITIVE)
        self.sleep_w = floats("sleep_w", sleep_w, size, NOT_NEGATIVE)
        self.always_on = flags("always_on", always_on, size)
        self.eta_bw = floats("eta_bw", eta_bw, size, or_unset(POSITIVE))
        self.eta_sinr = floats("eta_sinr", eta_sinr, size, or_unset(POSITIVE))
        self.frequency_mhz = floats("frequency_mhz", frequency_mhz, size, or_unset(POSITIVE))
        self.azimuth_deg = floats("azimuth_deg", azimuth_deg, size, or_unset(FINITE))
        self.load_factor = floats("load_factor", load_factor, size, POSITIVE)
        self.in_service = flags("in_service", in_service, size)
        self.site_w = np.zeros(self.site_index.max() + 1)
        self.site_w[self.site_index] = self.site_static_w
        if len(odd := np.flatnonzero(self.site_w[self.site_index] != self.site_static_w)):
            raise ValueError(f"site {self.site_id[odd[0]]!r} has more than one site_static_w")
        self.groups = PowerGroups.nested([(self.site_index, self.site_w)])

    def __len__(self) -> int:
        return len(self.cell_id)

    def replace(self, **changes: Any) -> "Cells":
        """A copy with some properties changed."""
        kept = {name: getattr(self, name) for name in inspect.signature(Cells).parameters}
        return Cells(**kept | changes)
