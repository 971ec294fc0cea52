"""From transmit power and path loss to RSRP and signal-to-noise ratio.

    RSRP = transmit power in one sub-carrier - path loss                         [dBm]
    SNR  = RSRP - thermal noise in that sub-carrier - noise figure               [dB]

A cell spreads its power evenly over its band. Path loss includes the antennas' gains.
"""

import numpy as np

from solver.arrays import Floats, Ints
from solver.cells import Cells

THERMAL_NOISE_DBM_HZ = -174.0


def density_dbm_hz(cells: Cells) -> Floats:
    """What each cell sends in 1 Hz."""
    density: Floats = cells.tx_power_dbm - 10 * np.log10(cells.bandwidth_mhz * 1e6)
    return density


def reference_dbm(cells: Cells) -> Floats:
    """What each cell sends in one sub-carrier: its RSRP at no loss."""
    sent_dbm: Floats = density_dbm_hz(cells) + _subcarrier_db_hz(cells)
    return sent_dbm


def snr(cells: Cells, cell: Ints, rsrp_dbm: Floats, noise_figure_db: float) -> Floats:
    """The power received from each `cell` over the noise, as a ratio."""
    noise_dbm = THERMAL_NOISE_DBM_HZ + _subcarrier_db_hz(cells) + noise_figure_db
    ratio: Floats = np.exp((rsrp_dbm - noise_dbm[cell]) * (np.log(10) / 10))
    return ratio


def _subcarrier_db_hz(cells: Cells) -> Floats:
    width: Floats = 10 * np.log10(cells.subcarrier_khz * 1e3)
    return width
