"""The list of the files that a run wrote, by which the next run knows what it may remove.

A name proves nothing, since the user may have an items.csv too, or may have edited ours. So the
manifest holds each file's SHA-256, and only a file that still matches it is ever removed.
"""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path, PurePath

from ift_torch.errors import InputError
from ift_torch.report.writing import Content, encoded, is_read_only, uninterrupted, write_all


class Manifest:
    """The files that the last run wrote into a folder, or beneath it.

    Attributes:
        path: The manifest's own file, in that folder.
        digests: The SHA-256 of each file as it was written.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.digests = self._read()

    def is_unchanged(self, path: Path) -> bool:
        """Whether the last run wrote this file, and nobody has edited it since."""
        return path in self.digests and self.digests[path] == digest_of_file(path)

    def replace_files(self, files: Mapping[Path, Content]) -> list[Path]:
        """Write a run's files, and then remove those of the last run that it did not replace.

        Returns:
            The last run's files that stay, since they are edited, linked, protected or open.
        """
        written = {path: digest_of(content) for path, content in files.items()}
        stale = [path for path in self.digests if path not in files]
        # The stale files stay listed until they are gone, in case this run is interrupted.
        with uninterrupted():
            write_all({**files, self.path: self._text(self.digests | written)})
            for path in stale:
                self._remove_if_untouched(path)
            # One that could not be removed, as it is open in Excel, is tried again next time.
            locked = {path: self.digests[path] for path in stale if self._can_go(path)}
            self.digests = locked | written
            if stale:
                # The run's own files are in place, so a failure here must not undo it.
                with suppress(InputError):
                    write_all({self.path: self._text(self.digests)})
        return [path for path in stale if path.is_file()]

    def _can_go(self, path: Path) -> bool:
        return self.is_unchanged(path) and not path.is_symlink() and not is_read_only(path)

    def _remove_if_untouched(self, path: Path) -> None:
        with suppress(OSError):
            if self._can_go(path):
                path.unlink()
                if path.parent != self.path.parent:
                    path.parent.rmdir()  # This fails, as it should, unless the folder is empty.

    def _read(self) -> dict[Path, str]:
        """A manifest that is absent or damaged vouches for no file."""
        try:
            listed = json.loads(self.path.read_bytes())["sha256"].items()
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            return {}
        return {self.path.parent / name: digest for name, digest in listed if _stays_inside(name)}

    def _text(self, digests: Mapping[Path, str]) -> str:
        folder = self.path.parent
        listed = {path.relative_to(folder).as_posix(): digest for path, digest in digests.items()}
        return json.dumps({"sha256": listed}, indent=1) + "\n"


def digest_of(content: Content) -> str:
    return hashlib.sha256(encoded(content)).hexdigest()


def digest_of_file(path: Path) -> str | None:
    """None if there is no plain file to read."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return None


def _stays_inside(name: str) -> bool:
    path = PurePath(name)
    return not path.anchor and ".." not in path.parts
