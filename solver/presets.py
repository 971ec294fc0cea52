"""Published power figures, as keywords for `Cells`.

`RADIOS` and `BASEBAND_W` are measurements of a live network, from Ma et al. (2024, doi
10.1109/TNSM.2024.3416947). They give a radio's power when idle, at full load and asleep. They do
not say how much of the step from asleep to idle belongs to each carrier. Half is taken to be saved
when one of a radio's cells sleeps, and the rest when all do. The wake times are assumptions.
Deep sleep draws 50 W in a 4T radio and from 60 W in a 64T one, by the O-RAN Alliance's report on
network energy saving (second-hand). The other sizes are taken to be like those.

`EARTH` has the classes of Auer et al., "How much energy is needed to run a wireless network?"
(2011). A transceiver draws `idle + slope * radiated` while on. A cell here is one sector with two
transceivers, so a macro station's six make three cells. Cooling and the power supply are in those
figures: the site adds 0.

    Cells(ids, **EARTH["micro"])
    Cells(ids, site_id=sites, site_base_w=BASEBAND_W["LTE"], **RADIOS["lte-4t"])
"""

import math

TRANSCEIVERS_PER_CELL = 2


def _cell(radiated_w: float, idle_w: float, slope: float, sleep_w: float) -> dict[str, float]:
    return {
        "tx_power_dbm": 30 + 10 * math.log10(TRANSCEIVERS_PER_CELL * radiated_w),
        "site_static_w": 0.0,
        "static_w": TRANSCEIVERS_PER_CELL * idle_w,
        "dynamic_w": TRANSCEIVERS_PER_CELL * slope * radiated_w,
        "sleep_w": TRANSCEIVERS_PER_CELL * sleep_w,
    }


EARTH = {
    "macro": _cell(20.0, 130.0, 4.7, 75.0),
    "rrh": _cell(20.0, 84.0, 2.8, 56.0),
    "micro": _cell(6.3, 56.0, 2.6, 39.0),
    "pico": _cell(0.13, 6.8, 4.0, 4.3),
    "femto": _cell(0.05, 4.8, 8.0, 2.9),
}


def _radio(
    idle_w: float, full_load_w: float, asleep_w: float, deep_w: float, wake_s: float
) -> dict[str, float]:
    carrier_w = (idle_w - asleep_w) / 2
    return {
        "site_static_w": 0.0,
        "radio_static_w": idle_w - carrier_w,
        "radio_sleep_w": asleep_w,
        "radio_deep_sleep_w": deep_w,
        "static_w": carrier_w,
        "dynamic_w": full_load_w,
        "sleep_w": 0.0,
        "wake_s": wake_s,
    }


RADIOS = {
    "lte-2t": _radio(200.0, 115.0, 119.0, 50.0, 30.0),
    "lte-4t": _radio(214.0, 194.0, 128.0, 50.0, 30.0),
    "lte-8t": _radio(233.0, 248.0, 134.0, 50.0, 30.0),
    "nr-32t": _radio(390.0, 414.0, 79.0, 60.0, 300.0),
    "nr-64t": _radio(703.0, 379.0, 88.0, 60.0, 300.0),
}
BASEBAND_W = {"LTE": 89.0, "NR": 363.0}  # for each technology at a site
