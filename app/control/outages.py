"""Outages that nobody reported, as the counters show them."""

from datetime import UTC, datetime

import numpy as np

from app.control.kpis import BUSY_KBPS, Kpi
from app.control.snapshot import ControlState, Snapshot
from solver.arrays import Bools, Floats

NOTHING_KBPS = 1.0
# Reference signals alone take some resources, so a lower PRB utilisation is no sign of users.
AT_WORK_LOAD = 0.2
# One file for each node: a period counts as delivered once this share of a feed's cells has it.
DELIVERED_SHARE = 0.5
# A file may be this many periods late, or more once files have been seen to come later than that.
GRACE_PERIODS, LONGEST_GRACE_PERIODS = 0.5, 2.0
GRACE_FADING = 0.999  # with each decision


def _fell(traffic: Kpi, awake_s: Floats) -> Bools:
    """The cells that have carried nothing since a period in which they were busy."""
    nothing = traffic.values < NOTHING_KBPS
    periods = np.cumprod(nothing, axis=0).sum(axis=0)
    counted = traffic.start_s >= awake_s
    fell: Bools = (periods > 0) & _was_busy(traffic, counted, periods)
    return fell


def _was_busy(traffic: Kpi, counted: Bools, skipped: Floats | int) -> Bools:
    """Whether the cell was busy in the two periods before the `skipped` newest, as far as known."""
    back = np.arange(len(traffic.values))[:, None] - skipped
    before = counted & (back >= 0) & (back < 2)
    quiet = before & (traffic.values < BUSY_KBPS)
    return np.asarray(before.any(axis=0) & ~quiet.any(axis=0))


def _missing(kpi: Kpi, expected: Bools, now: datetime, grace_s: float) -> Bools:
    """The `expected` cells whose next period is overdue, although their feed has delivered it."""
    end_s, period_s = kpi.end_s[0], kpi.period_s[0]
    waited_s = now.timestamp() - end_s - period_s
    overdue = expected & (waited_s >= np.maximum(GRACE_PERIODS * period_s, grace_s))
    missing = np.zeros(len(end_s), bool)
    for length_s in np.unique(period_s[overdue]):
        feed = expected & (period_s == length_s)
        ends_s = np.sort(end_s[feed])
        ahead = len(ends_s) - np.searchsorted(ends_s, end_s + length_s / 2)
        missing |= overdue & feed & (ahead >= DELIVERED_SHARE * len(ends_s))
    return missing


def _suspected_s(snapshot: Snapshot, state: ControlState) -> Floats:
    asked = state.of(snapshot.network.cells)
    return np.array([c.suspected_at.timestamp() if c.suspected_at else np.nan for c in asked])


def learned_grace_s(snapshot: Snapshot, state: ControlState, now: datetime) -> float:
    """How long files were seen to take, where a cell that seemed silent had carried traffic."""
    grace_s = GRACE_FADING * state.counters_grace_s
    if not snapshot.kpis:
        return grace_s
    traffic, sign_s = snapshot.kpis.traffic_kbps, _suspected_s(snapshot, state)
    came = (np.abs(traffic.end_s - sign_s) < traffic.period_s / 2) & (
        traffic.values >= NOTHING_KBPS
    )
    late_s = now.timestamp() - traffic.end_s
    usual = came & (late_s <= LONGEST_GRACE_PERIODS * traffic.period_s)
    return float(late_s[usual].max(initial=grace_s))


def suspected_outages(
    snapshot: Snapshot, state: ControlState, now: datetime, usable: Bools
) -> dict[int, datetime]:
    """The `usable` cells that seem to be down, each with the end of the period that said so."""
    if not snapshot.kpis:
        return {}
    traffic, load = snapshot.kpis.traffic_kbps, snapshot.kpis.prb_load
    site, awake_s = snapshot.network.cells.site_index, snapshot.awake_since_s(state)
    counted = usable & (traffic.start_s >= awake_s)
    alive_s = np.fmax(
        traffic.last_end_s(traffic.values >= NOTHING_KBPS),
        load.last_end_s(load.values >= AT_WORK_LOAD),
    )

    def any_at_site(cells: Bools) -> Bools:
        return np.isin(site, site[cells])

    missing = _missing(traffic, counted[0], now, learned_grace_s(snapshot, state, now))
    # Some exports leave out a cell with no traffic, but not a whole site that had some.
    whole_site = ~any_at_site(counted[0] & ~missing) & any_at_site(
        missing & (traffic.values[0] > 0)
    )
    silent = missing & (whole_site | _was_busy(traffic, counted, 0))
    sign_s = np.where(silent, traffic.end_s[0] + traffic.period_s[0], np.nan)
    sign_s = np.where(usable & _fell(traffic, awake_s), traffic.end_s[0], sign_s)
    sign_s = np.fmin(sign_s, _suspected_s(snapshot, state))
    # Nodes' periods end seconds apart.
    alive_s += np.nan_to_num(traffic.period_s[0]) / 2
    sign_s[(alive_s >= sign_s) | ~usable] = np.nan

    # Where a site shows no life at all, its sleeping cells are most likely down too.
    site_sign_s, site_alive_s = np.full((2, site.max() + 1), np.nan)
    np.fmin.at(site_sign_s, site, sign_s)
    np.fmax.at(site_alive_s, site, alive_s)
    dark = usable & ~(site_alive_s >= site_sign_s)[site]
    sign_s = np.where(dark, np.fmin(sign_s, site_sign_s[site]), sign_s)
    suspects = np.flatnonzero(~np.isnan(sign_s)).tolist()
    return {c: datetime.fromtimestamp(sign_s[c], UTC) for c in suspects}
