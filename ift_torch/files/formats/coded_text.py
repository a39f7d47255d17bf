"""A column of text, held as its distinct cells. Most have few, and only those need to be read."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyarrow import compute

# Besides the usual ones: no-break, thin, ideographic and zero-width spaces, and a byte-order mark.
BLANKS = " \t\r\n\f\v\u00a0\u2007\u2009\u202f\u3000\u200b\ufeff"
# Arrow takes four bytes for a cell's offset, so a column of single characters takes about five.
MOST_BYTES_PER_CHARACTER = 6


def clean(cell: str) -> str:
    return cell.strip(BLANKS)


@dataclass(frozen=True)
class CodedText:
    """A column's cells, without the blanks around them.

    Attributes:
        codes: Each row's position in `texts`.
        texts: The distinct cells.
    """

    codes: np.ndarray
    texts: pa.Array

    @classmethod
    def from_text(cls, column: pa.ChunkedArray) -> "CodedText":
        codes, texts = _single_characters(column) or _by_hashing(column)
        # Trimming only the distinct cells is quick, but may make some of them equal.
        trimmed = compute.utf8_trim(texts, BLANKS).dictionary_encode()
        if len(trimmed.dictionary) < len(texts):
            codes = trimmed.indices.to_numpy().take(codes)
        smallest_type = np.min_scalar_type(len(texts))
        return cls(codes.astype(smallest_type, copy=False), trimmed.dictionary)

    def equal(self, text: str) -> np.ndarray:
        """Whether each row holds this text."""
        is_equal = compute.equal(self.texts, text).to_numpy(zero_copy_only=False)
        if not is_equal.any():
            return np.zeros(len(self.codes), dtype=bool)
        return is_equal[self.codes]

    def of(self, rows: np.ndarray) -> "CodedText":
        """Some of the rows, without the texts that only the others held."""
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        return CodedText(codes.astype(self.codes.dtype), self.texts.take(used))


def _by_hashing(column: pa.ChunkedArray) -> tuple[np.ndarray, pa.Array]:
    encoded = column.dictionary_encode().combine_chunks()
    return encoded.indices.to_numpy(), encoded.dictionary


def _single_characters(column: pa.ChunkedArray) -> tuple[np.ndarray, pa.Array] | None:
    """Codes and texts, if no cell is longer than a byte, as in most items.

    Arrow stores the cells end to end, so the column's bytes can be translated to codes in one pass.
    """
    n_rows = len(column)
    if not n_rows or column.nbytes > MOST_BYTES_PER_CHARACTER * n_rows:
        return None
    _, offsets, content = column.combine_chunks().buffers()
    lengths = np.diff(np.frombuffer(offsets, np.int32, n_rows + 1))
    if lengths.max() != 1:
        return None
    is_filled = lengths > 0
    filled = content[: np.count_nonzero(is_filled)].to_pybytes()

    values = np.frombuffer(filled, np.uint8)
    possible = range(int(values.min()), int(values.max()) + 1)
    characters = bytes(byte for byte in possible if byte in filled)
    to_codes = bytes.maketrans(characters, bytes(range(len(characters))))
    codes = np.frombuffer(filled.translate(to_codes), np.uint8)
    if len(codes) == n_rows:
        return codes, pa.array(list(characters.decode()))

    # The empty cell gets the code after the last character's.
    with_empty = np.full(n_rows, len(characters), dtype=np.uint8)
    with_empty[is_filled] = codes
    return with_empty, pa.array([*characters.decode(), ""])
