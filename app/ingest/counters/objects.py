"""Which cell or site a measured object is, by its id or its distinguished name."""

from collections import defaultdict

import polars as pl

from app.errors import InputError
from app.ingest.options import ReadOptions
from app.ingest.receipt import Receipt, listed

# Marks the object of a row that names a site and no cell, since the two may share an id.
SITE_PREFIX = "Site="
RADIO_PREFIX = "Radio="  # likewise. It follows its site, as in Site=north,Radio=1, or stands alone
# The classes under which one cell reports, each with the same id.
CELL_CLASSES = ("nrcellcu", "nrcelldu", "eutrancellfdd", "eutrancelltdd")
SITE_CLASSES = ("managedelement", "mecontext")
Parts = tuple[tuple[str, str], ...]
Owner = tuple[str | None, str, str | None]  # a cell, its site and a radio, as far as they apply


def _parts(name: str) -> Parts:
    """A name's classes and ids, in a form in which all the names of one cell are equal."""
    pairs = [part.rpartition("=")[::2] for part in name.split(",")]
    pairs = [(kind.strip().lower(), value.strip()) for kind, value in pairs]
    above = [pair for pair in pairs[:-1] if not pair[0].endswith("function")]
    return (*above, ("cell" if pairs[-1][0] in CELL_CLASSES else pairs[-1][0], pairs[-1][1]))


class _Directory:
    def __init__(self, cells: pl.DataFrame, objects: dict[str, str]) -> None:
        self.sites: dict[str, Owner] = {site: (None, site, None) for site in cells["site_id"]}
        self.cells: dict[str, Owner] = {
            c: (c, s, None) for c, s in cells["cell_id", "site_id"].rows()
        }
        self.radios: dict[str, set[Owner]] = defaultdict(set)
        if "radio_id" in cells.columns:
            for site, radio in cells["site_id", "radio_id"].drop_nulls().rows():
                for name in (RADIO_PREFIX + radio, f"{SITE_PREFIX}{site},{RADIO_PREFIX}{radio}"):
                    self.radios[name].add((None, site, radio))
        names = dict(cells["dn", "cell_id"].drop_nulls().rows()) if "dn" in cells.columns else {}
        self.names: dict[Parts, Owner] = {}
        self.endings: dict[Parts, set[Owner]] = defaultdict(set)
        for name, target in (names | objects).items():
            if (owner := self.cells.get(target) or self.sites.get(target)) is None:
                raise InputError(f"`objects` maps {name!r} to {target!r}, which is no cell or site")
            self.names[parts := _parts(name)] = owner
            for start in range(1, len(parts)):
                self.endings[parts[start:]].add(owner)

    def owner(self, name: str) -> Owner | None:
        parts = _parts(name)
        for start in range(len(parts)):
            if parts[start:] in self.names:
                return self.names[parts[start:]]
        if len(self.endings.get(parts, ())) == 1:
            return next(iter(self.endings[parts]))
        if len(self.radios.get(name, ())) == 1:
            return next(iter(self.radios[name]))
        if name in self.cells:
            return self.cells[name]
        kind, last = parts[-1]
        if kind.endswith("cell") or (not kind and last in self.cells):
            return self.cells.get(last)
        return self.sites.get(last if kind in SITE_CLASSES else name.removeprefix(SITE_PREFIX))


def identified(
    readings: pl.DataFrame, cells: pl.DataFrame, options: ReadOptions, receipt: Receipt
) -> pl.DataFrame:
    """The readings whose `object` is a known cell, radio or site, with the ids that apply."""
    directory = _Directory(cells, options.objects)
    names = readings["object"].unique(maintain_order=True).to_list()
    owners = {name: owner for name in names if (owner := directory.owner(name))}
    _refuse_shared(owners)
    if unknown := [name for name in names if name not in owners]:
        advice = f"{listed(unknown, 3)}: give the cells a dn column, or map them in `objects`"
        if not owners:
            raise InputError(f"has no cell or site of this network, only {advice}")
        receipt.note(f"no cell or site is known as {advice}")
    schema = dict.fromkeys(("object", "cell_id", "site_id", "radio_id"), pl.String)
    table = pl.DataFrame([(name, *owner) for name, owner in owners.items()], schema, orient="row")
    known = readings.join(table, "object", maintain_order="left")
    receipt.skip("values of unknown objects", len(readings) - len(known))
    return known


def _refuse_shared(owners: dict[str, Owner]) -> None:
    """Cells of two nodes often share a local id, such as NRCellDU=1, and must not become one."""
    seen: dict[tuple[str, str], tuple[str, str]] = {}
    for name, (cell, *_) in owners.items():
        parts = _parts(name)
        if cell == parts[-1][1]:
            for kind, node in dict(parts[:-1]).items():
                other_node, other = seen.setdefault((cell, kind), (node, name))
                if node != other_node:
                    fix = "give the cells ids of their own and a dn column"
                    raise InputError(f"{other!r} and {name!r} would both be cell {cell!r}: {fix}")
