"""Notices the users who vanish when cells sleep. A phone with no service sends no weak report.

The newest period is held against one shortly before. The model says where the earlier period's
traffic should have gone, given the cells that were switched in between. Around a site at which
cells went to sleep, that is summed over the sites that should have taken their users:

    missing = trend * expected - measured

The trend and the usual noise are those of all other sites, or in a small network its own earlier
periods. The same is done for connected users and for handsets' reports.
All thresholds are our assumptions.
"""

from collections.abc import Iterator
from datetime import datetime, timedelta

import numpy as np
from scipy.sparse import csr_array, diags_array

from app.control.forecast import measured_demand
from app.control.kpis import KEPT_PERIODS, Kpi
from app.control.snapshot import ControlState, Snapshot, UndoneSleep
from solver import Network
from solver.arrays import Bools, Floats, Ints
from solver.model.traffic import carry

PERIODS_BACK = 2  # the one in between may have been slept in part
LEAST_TAKEN = 0.05  # of a sleep's users, from which a site counts as taking them
LEAST_MISSING = 0.25  # of a sleep's users
DEVIATIONS = 4.0  # by which they must be missing
LEAST_NOISE = 0.03  # of one site's change
UNKNOWN_NOISE = 0.15  # where neither other sites nor earlier periods tell
FEW_SITES = 4
FIRST_HOLD = timedelta(days=1)
MOST_DOUBLINGS = 5
REMEMBERED = timedelta(days=60)


def undone_sleeps(
    snapshot: Snapshot, network: Network, state: ControlState, now: datetime
) -> dict[int, UndoneSleep]:
    """By cell: the sleeps after which users vanished, now or as the state remembers."""
    asked = state.of(network.cells)
    undone = {
        c: cell.undone_sleep
        for c, cell in enumerate(asked)
        if cell.undone_sleep and now < cell.undone_sleep.until + REMEMBERED
    }
    asleep = ~state.on(network.cells) & network.cells.in_service
    for measure, kpi, is_count in _measures(snapshot) if asleep.any() else ():
        for c in _vanished(snapshot, network, asleep, kpi, is_count, now):
            last = undone.get(c)
            if not last or last.until <= now:
                strikes = last.strikes + 1 if last else 1
                hold = FIRST_HOLD * 2 ** min(strikes - 1, MOST_DOUBLINGS)
                undone[c] = UndoneSleep(measure=measure, until=now + hold, strikes=strikes)
    return undone


def _measures(snapshot: Snapshot) -> Iterator[tuple[str, Kpi, bool]]:
    """Each with whether it counts users or events, so that small values are the noisier."""
    if snapshot.kpis:
        yield "traffic", snapshot.kpis.traffic_kbps, False
        yield "connected users", snapshot.kpis.connected_users, True
    if snapshot.report_counts:
        yield "reports", snapshot.report_counts, True


def _at(kpi: Kpi, end_s: float, period_s: float) -> Floats:
    """Each cell's value in the period that ended then, or NaN."""
    found: Floats = np.fmax.reduce(
        np.where(np.abs(kpi.end_s - end_s) < period_s / 2, kpi.values, np.nan)
    )
    return found


def _vanished(
    snapshot: Snapshot, network: Network, asleep: Bools, kpi: Kpi, is_count: bool, now: datetime
) -> Iterator[int]:
    current = ~np.isnan(kpi.latest(now)) & ~asleep
    if not current.any():
        return
    end_s = float(np.quantile(kpi.end_s[0, current], 0.5, method="lower"))
    period_s = float(np.median(kpi.period_s[0, current]))
    before = _at(kpi, end_s - PERIODS_BACK * period_s, period_s)
    after = _at(kpi, end_s, period_s)
    slept = asleep & (before > 0) & ~(after > 0)
    if not slept.any():
        return
    cells = network.cells
    site = cells.site_index
    was_on = cells.in_service & (~asleep | (before > 0))
    if not is_count:  # a cell that has woken since had none
        was_on &= before != 0
    is_on = cells.in_service & (~asleep | (after > 0))
    moved = _transfers(network, measured_demand(snapshot), was_on, is_on)
    expected = np.bincount(site, np.nan_to_num(before) @ moved).astype(float)
    measured = np.bincount(site, np.nan_to_num(after)).astype(float)
    # Missing data is no evidence, and nor is a site that a woken cell's past is lacking from.
    gaps = (was_on & np.isnan(before)) | (is_on & np.isnan(after))
    whole = (np.bincount(site, gaps) == 0) & (expected > 0)

    earlier = [
        _at(kpi, end_s - back * period_s, period_s) for back in range(PERIODS_BACK, KEPT_PERIODS)
    ]
    usual_noise = _noise_over_time(np.array(earlier), site)

    for own in np.unique(site[slept]):
        sleepers = np.flatnonzero(slept & (site == own))
        at_stake = float(before[sleepers].sum())
        taken = moved[sleepers].tocoo()
        by_site = np.bincount(site[taken.col], before[sleepers][taken.row] * taken.data)
        takers = np.flatnonzero(by_site >= LEAST_TAKEN * at_stake)
        if expected[own] > 0:
            takers = np.union1d(takers, [own])
        if len(takers) and whole[takers].all():
            missing, noise = _missing(expected, measured, whole, takers, usual_noise, is_count)
            # More than the sleep can explain is a lull, or an outage, which has its own guard.
            if max(LEAST_MISSING * at_stake, DEVIATIONS * noise) < missing < 2 * at_stake:
                yield from sleepers.tolist()


def _transfers(network: Network, demand_kbps: Floats, was_on: Bools, is_on: Bools) -> csr_array:
    """Cells by cells: the share of each one's earlier traffic that each should carry now."""
    idle = np.zeros(len(is_on))
    earlier = carry(network, demand_kbps + 1e-9, was_on, idle)
    later = carry(network, demand_kbps + 1e-9, is_on, idle)
    flows = earlier.user_shares().T.multiply(earlier.demand_bps).tocsr() @ later.user_shares()
    total = flows.sum(axis=1)
    # A cell that the model gives no users keeps its own.
    return (
        diags_array(1 / np.maximum(total, 1e-300)) @ flows + diags_array(1.0 * (total == 0))
    ).tocsr()


def _noise_over_time(values: Floats, site: Ints) -> float:
    """A site's relative change over `PERIODS_BACK`, as a root mean square. Rows are periods."""
    totals = np.array([np.bincount(site, row) for row in values])
    changes = np.diff(np.log(np.where(totals > 0, totals, np.nan)), axis=0)
    if len(changes := changes[~np.isnan(changes)]) < FEW_SITES:
        return UNKNOWN_NOISE
    return max(float(np.sqrt(PERIODS_BACK * np.mean(changes**2))), LEAST_NOISE)


def _missing(
    expected: Floats, measured: Floats, whole: Bools, takers: Ints, noise: float, is_count: bool
) -> tuple[float, float]:
    """What the `takers` lack, and the standard deviation of that if nobody had vanished.

    `noise` holds if there are too few other sites to tell.
    """
    others = whole.copy()
    others[takers] = False
    trend = 1.0
    trend_variance = 0.0
    if (count := int(others.sum())) >= FEW_SITES:
        ratio = measured[others] / expected[others]
        trend = float(np.median(ratio))
        # 1.48 times the median absolute deviation is a normal's standard deviation, and
        # n / (n - 0.8) mends its bias in a small sample (Croux and Rousseeuw, 1992).
        deviation = float(np.median(np.abs(ratio - trend)))
        noise = max(1.48 * deviation * count / (count - 0.8), LEAST_NOISE)
        trend_variance = np.pi / 2 * noise**2 / count  # of a median of normals
    due = expected[takers]
    variance = noise**2 * float(due @ np.maximum(due, np.median(expected[whole])))
    variance += trend_variance * float(due.sum()) ** 2
    if is_count:
        variance = max(variance, float(due.sum()))
    return trend * float(due.sum()) - float(measured[takers].sum()), variance**0.5
