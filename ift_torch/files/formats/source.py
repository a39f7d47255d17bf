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
from os import PathLike
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from ift_torch.errors import InputError, listing

MOST_UNPACKED = 2 * 10**9  # bytes
HEAD, BLOCK = 4096, 2**24
ZIP = b"PK\x03\x04"

COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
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
SUFFIXES = {
    f".{form}": form
    for form in ("dta", "por", "sas7bdat", "sav", "parquet", "feather", "rds", "rda")
}
TABLE_SUFFIXES = {*SUFFIXES, ".csv", ".tsv", ".xlsx", ".xls", ".zsav", ".xpt", ".rdata"}
OPEN_AND_SAVE = "Open it in its program and save it as CSV or .xlsx"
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


class Source(NamedTuple):
    name: str
    form: str | None  # None for text
    data: (
        Path | bytes | bytearray
    )  # a plain file is left on disk, for the readers that pick its columns there

    def content(self) -> bytes | bytearray:
        return self.data.read_bytes() if isinstance(self.data, Path) else self.data

    @contextmanager
    def on_disk(self) -> Iterator[Path]:
        if isinstance(self.data, Path):
            yield self.data
            return
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "data").write_bytes(self.data)
            yield Path(folder, "data")


@contextmanager
def reading_as(name: str, form: str, remedy: str) -> Iterator[None]:
    """The readers of binary formats raise all sorts on damaged files."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        remedy = "Check its --encoding." if "encod" in str(error).casefold() else remedy
        raise InputError(f"Cannot read {name} as {form} ({error}). {remedy}") from None


def open_source(path: Any) -> Source:
    name, data = _locate(path)
    inner_name = re.sub(r"\.(gz|bz2|xz)$", "", name.casefold())
    try:
        for _ in range(2):  # a zip may hold a compressed file
            for start, opener in COMPRESSIONS.items():
                if re.match(start, _head(data)):
                    with opener(_stream(data)) as stream:
                        data = _unpacked(stream, name)
            _refuse_unread(_head(data), name)
            if _head(data).startswith(ZIP):
                inner_name, data = _from_zip(data, name) or (inner_name, data)
    except InputError:
        raise
    except (
        OSError,
        EOFError,
        ValueError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(
            f"Cannot unpack {name} ({error}). It is damaged: save or copy it again."
        ) from None
    head, by_suffix = (
        _head(data),
        SUFFIXES.get(PurePosixPath(inner_name.replace(".rdata", ".rda")).suffix),
    )
    return Source(
        name,
        next((form for start, form in SIGNATURES.items() if head.startswith(start)), by_suffix),
        data,
    )


def _locate(path: Any) -> tuple[str, Path | bytes | bytearray]:
    if isinstance(path, str) and path == "-":
        return "standard input", sys.stdin.buffer.read()
    if hasattr(path, "read"):
        content = path.read()
        return str(getattr(path, "name", "the file")), content.encode() if isinstance(
            content, str
        ) else content
    if not isinstance(path, str | PathLike):
        raise InputError(f"Cannot read a {type(path).__name__}. Give the name of a file.")
    try:
        file = Path(path).expanduser()
        with file.open("rb") as stream:
            return str(path), file if file.is_file() else _unpacked(
                stream, str(path)
            )  # a pipe is read only once
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def _head(data: Path | bytes | bytearray) -> bytes:
    if not isinstance(data, Path):
        return bytes(data[:HEAD])
    with data.open("rb") as stream:
        return stream.read(HEAD)


def _stream(data: Path | bytes | bytearray) -> Any:
    return data if isinstance(data, Path) else io.BytesIO(data)


def _unpacked(stream: Any, name: str) -> bytearray:
    content = bytearray()
    while block := stream.read(BLOCK):
        content += block
        _check_size(len(content), name)
    return content


def _check_size(size: int, name: str) -> None:
    if size > MOST_UNPACKED:
        raise InputError(
            f"{name} unpacks to more than {MOST_UNPACKED / 10**9:g} GB, the limit for unpacking in memory. "
            "Unpack it to the disk first, and give that file."
        )


def _refuse_unread(head: bytes, name: str) -> None:
    for start, (what, remedy) in UNREAD.items():
        if re.match(start, head):
            raise InputError(f"{name} is {what}, which ift-torch does not read. {remedy}.")


def _from_zip(data: Path | bytes | bytearray, name: str) -> tuple[str, bytearray] | None:
    """The one table in an archive, or None if the archive is itself a workbook."""
    with zipfile.ZipFile(_stream(data)) as archive:
        files = {
            each.filename: each
            for each in archive.infolist()
            if not each.is_dir() and not re.search(r"^__MACOSX|(^|/)\.[^/]+$", each.filename)
        }
        if "[Content_Types].xml" in files:
            _check_size(sum(each.file_size for each in files.values()), name)
            return None
        not_about = [
            each
            for each in files
            if not re.search("read_?me|licen[sc]e|codebook|citation", each, re.I)
        ]
        tables = [
            each for each in not_about if PurePosixPath(each.casefold()).suffix in TABLE_SUFFIXES
        ]
        tables = (
            tables
            or [each for each in not_about if each.casefold().endswith((".txt", ".dat"))]
            or list(files)
        )
        if len(tables) != 1:
            raise InputError(
                f"{name} holds {listing(tables) or 'no file'}. Unpack it, and give the table that you want."
            )
        _check_size(files[tables[0]].file_size, name)
        with archive.open(tables[0]) as stream:
            return tables[0].casefold(), _unpacked(stream, name)
