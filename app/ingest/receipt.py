"""What a reader made of a file."""

from pydantic import BaseModel, Field

MUCH = 0.2


def isolated(flaws: int, total: int) -> bool:
    """Whether so many flaws are slips, to be left out, and not a sign that all is misread."""
    return flaws <= max(1, MUCH * total) and 2 * flaws < total


class Receipt(BaseModel):
    """What was used of a file, and what was not."""

    source: str = Field(description="The file or upload.")
    format: str = Field(default="", description="The format that was recognised.")
    rows: int = Field(default=0, description="Rows in the table that resulted.")
    used: dict[str, str] = Field(
        default={}, description="For each quantity, the column or counter that it came from."
    )
    ignored: list[str] = Field(default=[], description="Columns or counters that were not used.")
    skipped: dict[str, int] = Field(
        default={}, description="How many rows or values were left out, by reason."
    )
    notes: list[str] = Field(default=[], description="What was assumed.")
    warnings: list[str] = Field(default=[], description="What may have been misread, or is wrong.")

    def skip(self, reason: str, count: int) -> None:
        if count:
            self.skipped[reason] = self.skipped.get(reason, 0) + count

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def leave_out(self, reason: str, count: int, total: int) -> None:
        """Count what was unusable, and warn if that is much of the file."""
        self.skip(reason, count)
        self.warn_if_much(count, total, f"were left out: {reason}")

    def warn_if_much(self, count: int, total: int, what: str) -> None:
        if count > max(1, MUCH * total) or 2 * count >= total > 0:
            self.warn(f"{count:,} of {total:,} {what}")

    def include(self, other: "Receipt") -> None:
        """Add the receipt of one of several files."""
        self.format = self.format or other.format
        self.used |= other.used
        self.ignored = list(dict.fromkeys([*self.ignored, *other.ignored]))
        for reason, count in other.skipped.items():
            self.skip(reason, count)
        for told, tell in ((other.notes, self.note), (other.warnings, self.warn)):
            for text in told:
                tell(text)

    def remarks(self) -> list[str]:
        """Everything that was left out or assumed, one line each."""
        lines = [f"left out {count:,} {reason}" for reason, count in self.skipped.items()]
        return [*lines, *([f"ignored {listed(self.ignored)}"] if self.ignored else []), *self.notes]


def listed(names: list[str], most: int = 8) -> str:
    """The first few names, and how many more there are."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(repr(name[:100]) for name in names[:most]) + more
