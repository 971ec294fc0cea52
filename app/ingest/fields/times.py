"""Times, from the ways in which people and spreadsheets write them."""

import re
import unicodedata
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import polars as pl

from app.errors import InputError
from app.ingest.fields.values import refuse, trimmed
from app.ingest.options import ReadOptions
from app.ingest.receipt import Receipt

UTC_TIME = pl.Datetime("us", "UTC")
SERIAL_ZERO = datetime.fromisoformat("1899-12-30")
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
CLOCK = re.compile(
    r"(?P<date>.+?)(?:[T ,]+(?P<h>\d{1,2}):(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[AP]M)? ?(?:UTC|GMT)?(?P<offset>Z|(?<=UTC)|(?<=GMT)|[+-]\d\d(?::?\d\d)?)?)?"
)


class _AmbiguousError(ValueError):
    pass


def iso(time: datetime) -> str:
    return time.astimezone(UTC).isoformat().replace("+00:00", "Z")


def parse_time(text: str, options: ReadOptions, source: str | None = None) -> datetime:
    """One time, as a table would have it."""
    try:
        parsed = times(pl.Series([text]), pl.Series([0]), options, Receipt(source=""))[0]
    except InputError as error:
        raise InputError(error.cause, source=source) from None
    if not isinstance(parsed, datetime):
        raise InputError("the time is empty", source=source)
    return parsed


def times(values: pl.Series, rows: pl.Series, options: ReadOptions, receipt: Receipt) -> pl.Series:
    """UTC times, with null for a blank. Each spelling is parsed once, however often it comes."""
    if isinstance(values.dtype, pl.Datetime) and values.dtype.time_zone:
        return values.dt.convert_time_zone("UTC").cast(UTC_TIME)
    values = trimmed(values)
    written = values.drop_nulls().unique(maintain_order=True).to_list()
    order = options.date_order or _date_order(written)
    parsed = []
    for text in written:
        try:
            time = _parse(" ".join(unicodedata.normalize("NFKC", text).upper().split()), order)
            if time.tzinfo is None:
                if options.time_zone is None:
                    receipt.note("times have no offset and were read as UTC; see `time_zone`")
                time = _localised(time, ZoneInfo(options.time_zone or "UTC"))
            parsed.append(time.astimezone(UTC))
        except _AmbiguousError as error:
            refuse(values == text, values, rows, str(error))
        except (ValueError, OverflowError):
            refuse(values == text, values, rows, "is not a time such as 2026-03-02T14:15:00Z")
    if not written:
        return values.cast(UTC_TIME)
    return values.replace_strict(written, pl.Series(parsed, dtype=UTC_TIME), default=None)


def _date_order(written: list[str]) -> str | None:
    """Day or month first, if a day above 12 shows it or dots imply it."""
    found = [m for text in written if (m := re.match(r"(\d\d?)([-/.])(\d\d?)\2", text))]
    if any(int(m[1]) > 12 or m[2] == "." for m in found):
        return "dmy"
    return "mdy" if any(int(m[3]) > 12 for m in found) else None


def _localised(time: datetime, zone: ZoneInfo) -> datetime:
    local = time.replace(tzinfo=zone)
    if local.utcoffset() != local.replace(fold=1).utcoffset():
        raise _AmbiguousError(f"is skipped or repeated as clocks change in {zone}: add its offset")
    return local


def _parse(text: str, order: str | None) -> datetime:
    if re.fullmatch(r"\d{5}([.,]\d+)?", text):
        days = float(text.replace(",", "."))
        return SERIAL_ZERO + timedelta(seconds=round(days * 86_400))
    if re.fullmatch(r"\d{10}(\.\d+)?|\d{13}", text):
        if re.fullmatch(r"20\d\d[01]\d[0-3]\d[0-2]\d", text):
            raise _AmbiguousError("may be a date and hour or a count of seconds: use ISO 8601")
        return datetime.fromtimestamp(float(text) / (1000 if float(text) > 1e11 else 1), UTC)
    if compact := re.fullmatch(r"(\d{8})T?(\d{4}(?:\d\d)?(?:Z|[+-]\d{4})?)?", text):
        return datetime.fromisoformat(f"{compact[1]}T{compact[2] or '00'}")
    if not (parts := CLOCK.fullmatch(text)):
        raise ValueError(text)
    year, month, day = _date(parts["date"], order)
    hour, minute = int(parts["h"] or 0), int(parts["m"] or 0)
    second = float((parts["s"] or "0").replace(",", "."))
    if hour > (12 if parts["half"] else 24) or minute > 59 or second >= 61:
        raise ValueError(text)
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"] == "PM")
    offset = "" if parts["offset"] is None else parts["offset"] or "Z"
    midnight = datetime.fromisoformat(f"{year:04}-{month:02}-{day:02}T00:00{offset}")
    return midnight + timedelta(hours=hour, minutes=minute, seconds=second)


def _date(text: str, order: str | None) -> tuple[int, int, int]:
    if not re.fullmatch(r"(\d+|[A-Z]+)([-/.,\s年月]+(\d+|[A-Z]+)){2}[.日]?", text):
        raise ValueError(text)
    first, second, third = re.findall(r"\d+|[A-Z]+", text)
    if len(first) == 4 and first.isdigit():
        year, month, day = first, second, third
    elif first.isalpha() or (order == "mdy" and not second.isalpha()):
        month, day, year = first, second, third
    elif second.isalpha() or order == "dmy" or int(first) == int(second):
        day, month, year = first, second, third
    else:
        raise _AmbiguousError("may have the day or the month first: set `date_order`")
    number = MONTHS.index(month[:3].lower()) + 1 if month.isalpha() else int(month)
    return int(year) + 2000 * (len(year) == 2), number, int(day)
