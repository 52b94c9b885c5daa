"""A file's bytes, unpacked. What would expand past a limit is refused before it fills the memory."""

import bz2
import contextlib
import gzip
import io
import lzma
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

MOST_CELLS = 20_000_000
_MOST_BYTES, _BYTES_ALWAYS_ALLOWED, _MOST_EXPANSION = 256 << 20, 16 << 20, 200
_COMPRESSED = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ": lzma.open}
ZIP = b"PK\x03\x04"


def load(path: Any) -> tuple[str, bytes | str]:
    """The file's name and content, which is text only if the file was opened as text."""
    if hasattr(path, "read"):
        source, raw = str(getattr(path, "name", "The log")), path.read()
    elif isinstance(path, str | os.PathLike):
        source, raw = str(path), Path(path).expanduser().read_bytes()
    else:
        raise TypeError(f"`path` must be the name of a file, or an open file, not {type(path).__name__}.")
    return source, raw if isinstance(raw, str) else _unpack(raw, source)


def check_expansion(size: int, packed: int, source: str) -> None:
    if size > _allowed(packed):
        raise ValueError(
            f"{source} expands past the limit of {_allowed(packed) >> 20} MB ({_MOST_EXPANSION} times its size, "
            f"between {_BYTES_ALWAYS_ALLOWED >> 20} and {_MOST_BYTES >> 20} MB). Save what you need as plain CSV."
        )


def check_cells(count: int, source: str) -> None:
    if count > MOST_CELLS:
        raise ValueError(
            f"{source} spans {count:,} cells, past the limit of {MOST_CELLS:,}. Save the part that you need by itself."
        )


@contextlib.contextmanager
def reading_as(kind: str, source: str) -> Iterator[None]:
    """Libraries raise errors of every type on a damaged file. Ours begin with its name."""
    try:
        yield
    except BaseException as error:  # which a panic in a library written in Rust is
        if isinstance(error, MemoryError | KeyboardInterrupt | SystemExit) or str(error).startswith(source):
            raise
        raise ValueError(f"{source} cannot be read as {kind}; it may be damaged or locked: {error}") from None


def _allowed(packed: int) -> int:
    return min(max(_MOST_EXPANSION * packed, _BYTES_ALWAYS_ALLOWED), _MOST_BYTES)


def _unpack(raw: bytes, source: str) -> bytes:
    for start, opened in _COMPRESSED.items():
        if raw.startswith(start):
            with reading_as("a compressed file", source), opened(io.BytesIO(raw)) as file:
                content: Any = file.read(_allowed(len(raw)) + 1)
            check_expansion(len(content), len(raw), source)
            return content
    if raw.startswith(ZIP):
        with reading_as("a workbook or a zip archive", source), zipfile.ZipFile(io.BytesIO(raw)) as archive:
            files = [one for one in archive.infolist() if not one.is_dir() and not one.filename.startswith("__MACOSX")]
            if len(files) == 1:
                check_expansion(files[0].file_size, len(raw), source)
                with archive.open(files[0]) as file:
                    return file.read(files[0].file_size)
    return raw
