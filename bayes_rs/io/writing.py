"""The one way that a file is written: whole or not at all, and never over the user's own."""

import contextlib
import hashlib
import io
import os
import re
import secrets
import sys
import zipfile
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

import filelock
import pandas as pd

from bayes_rs.errors import InputError, InUse

# A report or a fit ends with a checksum of itself, by which we know one that nobody has edited.

_ZIP = b"PK\x03\x04"


def seal(contents: bytes | memoryview) -> bytes:
    """Return what to put after the contents. HTML, zip and HDF5 readers all pass over it."""
    return b"<!-- bayes_rs %s -->\n" % hashlib.sha256(contents).hexdigest().encode()


_SEAL_LENGTH = len(seal(b""))


def sealed(contents: bytes) -> bytes:
    """Return a page or an Office file, with the seal as a comment at its end."""
    if contents.startswith(_ZIP):  # the last two bytes of a zip give the length of its comment
        contents = contents[:-2] + _SEAL_LENGTH.to_bytes(2, "little")
    return contents + seal(contents)


def is_sealed(path: Path) -> bool:
    """Return True if the file's seal is whole."""
    contents = path.read_bytes()
    return contents[-_SEAL_LENGTH:] == seal(memoryview(contents)[:-_SEAL_LENGTH])


def is_our_report(path: Path) -> bool:
    """Return True if the file is a report, as we wrote it."""
    return is_sealed(path) or _is_report_of_0_3(path.read_bytes())


def _is_report_of_0_3(contents: bytes) -> bool:
    """Return True for a report of release 0.3.0, which has no seal, by the marks of its writer.

    Word and Excel put their own marks in a file that they save. Today's reports name bayes_rs as
    their generator, so one that has lost its seal does not pass for an old one.
    """
    if not contents.startswith(_ZIP):
        head = contents[:1000]
        is_ours = b"background: #fff; max-width: 58rem;" in head and b"script-src 'sha256-" in head
        return is_ours and b'name="generator"' not in head
    try:
        with zipfile.ZipFile(io.BytesIO(contents)) as archive:
            properties = archive.read("docProps/core.xml")
            if "word/styles.xml" in archive.namelist():
                is_ours = b'w:styleId="TableFigure"' in archive.read("word/styles.xml")
                return is_ours and b"<cp:lastModifiedBy/><cp:revision>1<" in properties
            is_ours = b'width="130.7109375"' in archive.read("xl/worksheets/sheet1.xml")
            return is_ours and b"<dc:creator></dc:creator><cp:lastModifiedBy></" in properties
    except (zipfile.BadZipFile, KeyError):
        return False


type Location = str | os.PathLike[str]

_PART_FILE = re.compile(r"\.[0-9a-f]{16}\.part")
_LONGEST_WAIT = 120
"""In seconds, for another process to finish writing one file in the same folder."""


def fingerprint(path: Location) -> str:
    """Return a text that identifies a file's place, and does not give that place away."""
    place = os.path.normcase(os.path.realpath(os.path.expanduser(path)))
    return hashlib.sha256(os.fsencode(place)).hexdigest()[:16]


@dataclass(frozen=True)
class Destination:
    """A file to write, and what may be replaced there."""

    path: Path
    is_ours: Callable[[Path], bool]
    """Tells whether an existing file is one of this kind that we wrote, and nobody has changed."""
    inputs: Collection[str] = ()
    """The fingerprints of the files that the results were made from."""
    overwrite: bool = False

    def check(self) -> None:
        """Raise an InputError if writing here would fail, or would lose something."""
        path = self.path
        nearest = next(place for place in (path, *path.resolve().parents) if os.path.exists(place))
        if nearest != path:
            if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
                raise InputError(f"Cannot write {path}: {nearest} is not a writable folder.")
            return
        if not path.is_file():
            raise InputError(f"Cannot write {path}: it is a folder or a device, and not a file.")
        if fingerprint(path) in self.inputs:
            raise InputError(
                f"{path} is one of the inputs, and is never replaced, even with `overwrite`. Write "
                "the results somewhere else, or rename it."
            )
        if not (self.overwrite or path.stat().st_size == 0 or self.is_ours(path)):
            raise InputError(
                f"{path} exists, and bayes_rs did not write it, or it has been changed since. Move "
                "it, or write somewhere else. To replace it, give overwrite=True, or --overwrite "
                "on the command line."
            )
        if sys.platform == "win32":  # which replaces no file that a program has open
            try:
                path.open("r+b").close()
            except PermissionError:
                raise InUse.for_path(path) from None

    def write(self, contents: bytes | memoryview) -> None:
        """Write the file beside its place and then move it, so that a failure loses nothing."""
        self.check()
        final = self.path.resolve()
        try:
            final.parent.mkdir(parents=True, exist_ok=True)
            with _locked(final.with_name(".bayes_rs-write.lock"), _LONGEST_WAIT):
                _remove_part_files(final.parent)  # with the lock held, any is a killed run's
                try:
                    _replace(final, contents)
                finally:
                    _remove_part_files(final.parent)
        except InputError:
            raise
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.path)) from None


def sole_use_of(folder: Path) -> contextlib.AbstractContextManager[None]:
    """Hold a folder for one run. The system releases the lock if the run is killed."""
    folder.mkdir(parents=True, exist_ok=True)
    return _locked(folder / ".bayes_rs-run.lock", 0)


@contextlib.contextmanager
def _locked(path: Path, wait: float) -> Iterator[None]:
    try:
        held = filelock.FileLock(path, wait).acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another run is writing in {path.parent}. Wait for it, or write somewhere else."
        ) from None
    with held:
        try:
            yield
        finally:  # leave no litter: a process that is waiting sees that the file went, and retries
            with contextlib.suppress(OSError):
                path.unlink()


def _replace(final: Path, contents: bytes | memoryview) -> None:
    part = final.with_name(f".{secrets.token_hex(8)}.part")
    with part.open("xb") as file:
        if final.is_file():
            part.chmod(final.stat().st_mode)
        file.write(contents)
        file.flush()
        os.fsync(file.fileno())
    try:
        os.replace(part, final)
    except PermissionError:
        raise InUse.for_path(final) from None


def _remove_part_files(folder: Path) -> None:
    for name in filter(_PART_FILE.fullmatch, os.listdir(folder)):
        with contextlib.suppress(OSError):
            (folder / name).unlink()


# A table as text: CSV that a spreadsheet never runs as formulas, and a short preview.


def _inert(value: object) -> object:
    risky = isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r\n"))
    return f"'{value}" if risky else value


def to_csv(table: pd.DataFrame) -> bytes:
    """Return a table as UTF-8, with the byte-order mark by which Excel knows that encoding.

    >>> table = pd.DataFrame({"site": ["=1+1"], "change": [-2.5]})
    >>> print(to_csv(table).decode("utf-8-sig"), end="")
    site,change
    '=1+1,-2.5
    """
    safe = table.apply(
        lambda column: column if column.dtype.kind in "iufbM" else column.map(_inert)
    )
    text = safe.rename(columns=_inert).to_csv(
        index=False, lineterminator="\n", float_format="%.15g"
    )
    return text.encode("utf-8-sig", errors="replace")


def preview(table: pd.DataFrame) -> str:
    """Return a table's first and last rows, its size, and each column's type."""
    kinds = {
        "i": "whole numbers",
        "u": "whole numbers",
        "f": "numbers",
        "M": "dates",
        "b": "true or false",
    }
    columns = pd.DataFrame(
        {
            "type": [kinds.get(kind.kind, "text") for kind in table.dtypes],
            "missing": table.isna().sum(),
        }
    )
    rows = table.to_string(
        index=False,
        max_rows=12,
        min_rows=10,
        max_colwidth=40,
        na_rep="",
        float_format="{:.10g}".format,
    )
    size = f"{len(table):,} rows and {table.shape[1]:,} columns."
    return "\n\n".join([rows, size, columns.to_string()])
