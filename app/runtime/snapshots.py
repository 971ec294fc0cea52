"""From what is stored to what the decision step takes."""

import threading
from collections import OrderedDict
from dataclasses import replace

import polars as pl

from app.assembly.arrays import assemble
from app.control.forecast import needed_times
from app.control.snapshot import Snapshot
from app.store import counters, demand, equipment, tables
from app.store.networks import View
from app.store.tables import IdOrder
from solver import Network

# Each process keeps the networks that it used last, up to about 600 MB.
CACHED_LINKS = 12_000_000
CACHED_NETWORKS = 200

_cache: OrderedDict[str, tuple[object, Network, IdOrder]] = OrderedDict()
_cache_lock = threading.Lock()


def known_links(links: pl.DataFrame, cells: pl.DataFrame, points: pl.DataFrame) -> pl.DataFrame:
    """The links whose cell and point are both still in the tables."""
    return links.filter(
        pl.col("cell_id").is_in(cells["cell_id"].implode()),
        pl.col("point_id").is_in(points["point_id"].implode()),
    )


def network(view: View) -> tuple[Network, IdOrder]:
    """The solver's network, and the order of its points."""
    head = view.head
    stamp = head.tables_revision, head.settings.policy
    with _cache_lock:
        cached = _cache.get(head.uid)
    if not cached or cached[0] != stamp:
        cells, points = tables.load(view, "cells"), tables.load(view, "points")
        links = known_links(tables.load(view, "pathloss"), cells, points)
        built = assemble(cells, points, links, head.settings.policy)
        cached = stamp, built, IdOrder.of(points["point_id"])
    with _cache_lock:
        _cache[head.uid] = cached
        _cache.move_to_end(head.uid)
        while len(_cache) > 1 and (
            len(_cache) > CACHED_NETWORKS
            or sum(len(entry[1].link_cell) for entry in _cache.values()) > CACHED_LINKS
        ):
            _cache.popitem(last=False)
    return cached[1:]


def snapshot(view: View, *, history: bool = True) -> Snapshot:
    """Everything known now. Only a forecast needs the `history`."""
    built, points = network(view)
    control = view.head.control
    found = Snapshot(
        network=built,
        control=control,
        latest=demand.latest(view, points),
        observed=equipment.observed(view),
        overrides=list(view.head.overrides.values()),
        learned=counters.learned(view),
    )
    if not history:
        return found
    times = needed_times(demand.times(view), control, view.now)
    return replace(found, history=demand.history(view, points, times))
