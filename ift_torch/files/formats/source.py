"""A file's bytes, unpacked if need be, and the format that they are in."""

import bz2
import gzip
import io
import lzma
import re
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path, PurePosixPath
from typing import Any

from ift_torch.advice import Message, Remedy
from ift_torch.errors import InputError, listing

Bytes = bytes | bytearray

# All in bytes.
MOST_UNPACKED = 2 * 10**9
HEAD = 4096
BLOCK = 2**24

ZIP = b"PK\x03\x04"
# Patterns for a file's first bytes, each with the function that opens such a file.
COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
UNPACKING_ERRORS = (
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
)
# How each format starts, once it is unpacked. A zip that is left by then is a workbook.
SIGNATURES = {
    ZIP: "xlsx",
    b"\xd0\xcf\x11\xe0": "xls",
    b"PAR1": "parquet",
    b"ARROW1": "feather",
    b"FEA1": "feather",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"<stata_dta>": "dta",
    b"HEADER RECORD*******LIB": "xport",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
    b"X\n\0\0\0": "rds",
    b"RDX2\n": "rda",
    b"RDX3\n": "rda",
    b"RDA2\n": "rda",
    b"RDA3\n": "rda",
}
# Old or damaged files have no signature, and are told by their names.
SUFFIXES = {
    ".dta": "dta",
    ".por": "por",
    ".sas7bdat": "sas7bdat",
    ".sav": "sav",
    ".parquet": "parquet",
    ".feather": "feather",
    ".rds": "rds",
    ".rda": "rda",
    ".rdata": "rda",
}
TABLE_SUFFIXES = (*SUFFIXES, ".csv", ".tsv", ".xlsx", ".xls", ".zsav", ".xpt")

OPEN_AND_SAVE = "Open it in its program and save it as CSV or .xlsx"
# Patterns for the first bytes of the formats that are not read: what each is, and what to do.
UNREAD = {
    rb"(?s)PK\x03\x04.{26,60}mimetypeapplication/vnd.oasis": (
        "an OpenDocument file (.ods)",
        f"{OPEN_AND_SAVE}, or run: soffice --headless --convert-to xlsx FILE",
    ),
    rb"%PDF": ("a PDF document", "Export the table from its source as CSV"),
    rb"7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd|(?s:.{257})ustar": (
        "a 7z, rar, zstd or tar archive",
        "Unpack it first",
    ),
    rb"SQLite format 3": ("an SQLite database", "Export the table as CSV"),
    rb"\x89HDF|MATLAB \d": ("an HDF5 or MATLAB file", "Export the table as CSV"),
    rb'\s*(\[\s*)?\{\s*"': ("JSON", "Convert it with pandas.read_json(FILE).to_csv(...)"),
    rb"(?i)\s*<(!doctype|html|\?xml|table)": ("an HTML or XML page", OPEN_AND_SAVE),
}
CHECK_THE_ENCODING = Message("Name the right encoding with ", Remedy("encoding"), ".")

_HIDDEN_IN_A_ZIP = re.compile(r"^__MACOSX|(^|/)\.[^/]+$")
_DOCUMENTATION = re.compile("read_?me|licen[sc]e|codebook|citation", re.IGNORECASE)


@dataclass(frozen=True)
class Source:
    """A file that is ready for its reader.

    Attributes:
        name: What messages call it.
        form: Its format, such as "sav", or None for text.
        data: Its bytes. A plain file is left on disk, where some readers can pick its columns.
    """

    name: str
    form: str | None
    data: Path | Bytes

    def content(self) -> Bytes:
        return self.data.read_bytes() if isinstance(self.data, Path) else self.data

    @contextmanager
    def on_disk(self) -> Iterator[Path]:
        """A path to the data, for a reader that takes nothing else."""
        if isinstance(self.data, Path):
            yield self.data
            return
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "data")
            path.write_bytes(self.data)
            yield path


@contextmanager
def reading_as(file: str, form: str, advice: str) -> Iterator[None]:
    """Make an `InputError` of whatever a library raises on a damaged file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if "encod" in str(error).casefold():
            advice = CHECK_THE_ENCODING
        raise InputError(Message(f"Cannot read {file} as {form} ({error}). ", advice)) from None


def open_source(path: Any) -> Source:
    """From a file's name, an open file, or "-" for standard input."""
    name, data = _locate(path)
    try:
        inner_name, data = _unpack(data, name)
    except InputError:
        raise
    except UNPACKING_ERRORS as error:
        raise InputError(
            f"Cannot unpack {name} ({error}). It is damaged: save or copy it again."
        ) from None
    head = _head(data)
    for signature, form in SIGNATURES.items():
        if head.startswith(signature):
            return Source(name, form, data)
    return Source(name, SUFFIXES.get(PurePosixPath(inner_name).suffix), data)


def _locate(path: Any) -> tuple[str, Path | Bytes]:
    """The name for messages, and the data."""
    if isinstance(path, str) and path == "-":
        return "standard input", sys.stdin.buffer.read()
    if hasattr(path, "read"):
        content = path.read()
        if isinstance(content, str):
            content = content.encode()
        return str(getattr(path, "name", "the file")), content
    if not isinstance(path, str | PathLike):
        raise InputError(f"Cannot read a {type(path).__name__}. Give the name of a file.")
    name = str(path)
    try:
        file = Path(path).expanduser()
        with file.open("rb") as stream:
            # A pipe can be read only once, so its bytes are kept.
            return name, file if file.is_file() else _read_within_limit(stream, name)
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}. Check the path.") from None


def _unpack(data: Path | Bytes, name: str) -> tuple[str, Path | Bytes]:
    """The name of the file within, in lower case, and its data."""
    inner_name = re.sub(r"\.(gz|bz2|xz)$", "", name.casefold())
    for _ in range(2):  # a zip may hold a compressed file
        for start, open_compressed in COMPRESSIONS.items():
            if re.match(start, _head(data)):
                with open_compressed(_openable(data)) as stream:
                    data = _read_within_limit(stream, name)
        _refuse_unread(_head(data), name)
        if _head(data).startswith(ZIP) and (member := _table_in_zip(data, name)):
            inner_name, data = member
    return inner_name, data


def _head(data: Path | Bytes) -> bytes:
    if not isinstance(data, Path):
        return bytes(data[:HEAD])
    with data.open("rb") as stream:
        return stream.read(HEAD)


def _openable(data: Path | Bytes) -> Path | io.BytesIO:
    return data if isinstance(data, Path) else io.BytesIO(data)


def _read_within_limit(stream: Any, name: str) -> bytearray:
    content = bytearray()
    while block := stream.read(BLOCK):
        content += block
        _check_size(len(content), name)
    return content


def _check_size(size: int, name: str) -> None:
    if size > MOST_UNPACKED:
        raise InputError(
            f"{name} unpacks to more than {MOST_UNPACKED / 10**9:g} GB, the limit for unpacking "
            "in memory. Unpack it to the disk first, and give that file."
        )


def _refuse_unread(head: bytes, name: str) -> None:
    for start, (what, advice) in UNREAD.items():
        if re.match(start, head):
            raise InputError(f"{name} is {what}, which ift-torch does not read. {advice}.")


def _table_in_zip(data: Path | Bytes, name: str) -> tuple[str, bytearray] | None:
    """The name and bytes of the one table in an archive. None if the archive is a workbook."""
    with zipfile.ZipFile(_openable(data)) as archive:
        sizes = {
            member.filename: member.file_size
            for member in archive.infolist()
            if not member.is_dir() and not _HIDDEN_IN_A_ZIP.search(member.filename)
        }
        if "[Content_Types].xml" in sizes:
            _check_size(sum(sizes.values()), name)
            return None
        tables = _likeliest_tables(list(sizes))
        if len(tables) != 1:
            raise InputError(
                f"{name} holds {listing(tables) or 'no file'}. "
                "Unpack it, and give the table that you want."
            )
        (table,) = tables
        _check_size(sizes[table], name)
        with archive.open(table) as stream:
            return table.casefold(), _read_within_limit(stream, name)


def _likeliest_tables(files: list[str]) -> list[str]:
    candidates = [file for file in files if not _DOCUMENTATION.search(file)]
    for suffixes in (TABLE_SUFFIXES, (".txt", ".dat")):
        if tables := [file for file in candidates if file.casefold().endswith(suffixes)]:
            return tables
    return files
