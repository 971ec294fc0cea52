"""Zip and tar bundles. They are read in memory, and nothing is written to disk."""

import io
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import IO

from app.errors import InputError
from app.ingest.limits import MAX_ARCHIVE_FILES, MAX_FILE_BYTES, check_size, unpack

MOST_LEVELS = 3
_DAMAGED = (zipfile.BadZipFile, tarfile.TarError, zlib.error, EOFError, OSError, RuntimeError)


def is_archive(data: bytes) -> bool:
    """An XLSX workbook is a zip file too, but not a bundle."""
    if not data.startswith(b"PK"):
        return data[257:262] == b"ustar"
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return not {"[Content_Types].xml", "mimetype"} & {*archive.namelist()}
    except (*_DAMAGED, ValueError):
        return False


def members(data: bytes) -> Iterator[tuple[str, bytes]]:
    """Each file's name and unpacked content, also from bundles inside, within one size limit."""
    total_bytes = count = 0

    def walk(data: bytes, prefix: str, level: int) -> Iterator[tuple[str, bytes]]:
        nonlocal total_bytes, count
        check_size(level, MOST_LEVELS, "levels of archives")
        for name, stream in _streams(data):
            check_size(count := count + 1, MAX_ARCHIVE_FILES, "files")
            if any(part[0] in ".~" or part == "__MACOSX" for part in PurePosixPath(name).parts):
                continue
            content = unpack(stream.read(MAX_FILE_BYTES - total_bytes + 1))
            total_bytes += len(content)
            check_size(total_bytes, MAX_FILE_BYTES, "bytes once unpacked")
            if is_archive(content):
                yield from walk(content, f"{prefix}{name}/", level + 1)
            else:
                yield prefix + name, content

    try:
        yield from walk(data, "", 1)
    except _DAMAGED as error:
        raise InputError(f"is a damaged or encrypted archive: {str(error)[:100]}") from None


def _streams(data: bytes) -> Iterator[tuple[str, IO[bytes]]]:
    if data.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            for entry in archive.infolist():
                if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    # The other methods cannot be unpacked within a size limit.
                    raise InputError("is zipped by an unusual method: unpack it, or use deflate")
                if not entry.is_dir():
                    yield entry.filename, archive.open(entry)
    else:
        with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as bundle:
            for member in bundle:
                if member.isfile() and (stream := bundle.extractfile(member)):
                    yield member.name, stream
