"""What bad input raises."""


class InputError(ValueError):
    """Input that cannot be used. Its message names the source, row and column where they are known.

    Attributes:
        cause: What is wrong and, where there is one, the fix.
        source: The file, upload or option.
        row: The row as a spreadsheet numbers it (a header on top is row 1). In Parquet and JSON,
            the record, counted from 1.
        column: The column or field.
    """

    def __init__(
        self,
        cause: str,
        *,
        source: str | None = None,
        row: int | None = None,
        column: str | None = None,
    ) -> None:
        self.cause, self.source, self.row, self.column = cause, source, row, column
        place = (source, row and f"row {row}", column and f"column {column}")
        where = ", ".join(str(part) for part in place if part)
        super().__init__(f"{where}: {cause}" if where else cause)

    def located(self, source: str) -> "InputError":
        """The same error, said of `source`."""
        return type(self)(self.cause, source=source, row=self.row, column=self.column)


class IrrelevantError(InputError):
    """A sound file with nothing of use in it. Among other files, it is left out."""


class TooLargeError(InputError):
    """Input over one of the size limits."""
