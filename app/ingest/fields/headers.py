"""Which of a file's names means which column, and in what unit."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass

from app.errors import InputError
from app.ingest.fields.columns import Column, name_key
from app.ingest.options import ReadOptions
from app.ingest.receipt import listed

BRACKETS = re.compile(r"(.*\S)\s*[(\[]\s*(.*?)\s*[)\]]")


@dataclass(frozen=True)
class Match:
    """The position of a column among the file's names, and the unit of its values."""

    column: Column
    index: int
    unit: str


def check_options(columns: Sequence[Column], options: ReadOptions) -> None:
    """Refuse options that name a column which this kind of table does not have."""
    names = [column.name for column in columns]
    for setting in ("columns", "units", "defaults"):
        for name in getattr(options, setting):
            if name not in names:
                raise InputError(f"`{setting}` names {name!r}, not one of {', '.join(names)}")


def expected_keys(columns: Sequence[Column], options: ReadOptions) -> set[str]:
    mapped = {name_key(name) for name in (*options.columns.values(), *options.where)}
    return mapped.union(*(column.spellings for column in columns))


def match_names(
    names: Sequence[str], columns: Sequence[Column], options: ReadOptions
) -> dict[str, Match]:
    """The columns found among `names`. A mapped name wins, then a column's own, then a synonym."""
    keys = [name_key(name) for name in names]
    stems = [name_key(found[1]) if (found := BRACKETS.fullmatch(n)) else "" for n in names]
    mapped = {name_key(name) for name in options.columns.values()}
    matches, unitless = {}, {}
    for column in columns:
        if column.name in options.columns:
            found_at = [
                i for i, k in enumerate(keys) if k == name_key(options.columns[column.name])
            ]
        else:
            free = [i for i, key in enumerate(keys) if key not in mapped]
            found_at = (
                [i for i in free if keys[i] == name_key(column.name)]
                or [i for i in free if keys[i] in column.spellings]
                or [i for i in free if stems[i] in column.spellings]
            )
        usable = []
        for i in found_at:
            if (unit := _unit(names[i], column, options)) is None:
                unitless[i] = column
            else:
                usable.append(Match(column, i, unit))
        if len(usable) > 1:
            both = listed([names[match.index] for match in usable])
            raise InputError(f"{both} could each be {column.name}: choose one in `columns`")
        if usable:
            matches[column.name] = usable[0]
    for i, column in unitless.items():
        if column.name not in matches and all(match.index != i for match in matches.values()):
            units = ", ".join(list(column.units)[:10])
            fix = f"put one of {units} in its name, or set `units` for {column.name}"
            raise InputError(f"has no unit that is known: {fix}", column=names[i])
    return matches


def _unit(name: str, column: Column, options: ReadOptions) -> str | None:
    """The unit of the values under `name`, or None if it is not safe to assume one."""
    if (stated := options.units.get(column.name)) is not None:
        if (unit := column.unit_named(stated)) is None:
            known = ", ".join(column.units) or "it has none"
            raise InputError(f"`units` has {stated!r} for {column.name}, not one of: {known}")
        return unit
    if not column.units:
        return ""
    bracketed = BRACKETS.fullmatch(name)
    last = bracketed[2] if bracketed else re.split(r"[\s_]", name)[-1]
    if unit := column.unit_named(last):
        return unit
    if name_key(name) in column.spellings and (unit := column.spellings[name_key(name)]):
        return unit
    if column.name not in options.columns or bracketed:
        return None
    # A mapped column is in Celltide's unit, unless its name ends in another, as TxPowerWatts does.
    endings = [u for u in column.units if len(u) > 2 and name.lower().endswith(u.lower())]
    return max(endings, key=len, default=next(iter(column.units)))


def missing(wanted: str, names: Sequence[str]) -> InputError:
    """The error for a column that the file lacks."""
    present = [name for name in names if name]
    close = difflib.get_close_matches(wanted, present[:200], 1, 0.8)
    hint = f"is {close[0]!r} meant? " if close else ""
    cause = f"is missing ({hint}the file has {listed(present, 12) or 'no columns'})"
    return InputError(f"{cause}: rename a column, or map it in `columns`", column=wanted)
