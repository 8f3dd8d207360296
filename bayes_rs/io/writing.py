"""The one way that a file is written: whole or not at all, and never over the user's own."""

import contextlib
import hashlib
import os
import re
import secrets
import sys
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

import filelock

from bayes_rs.errors import InputError, InUse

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
                raise InUse.of(path) from None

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
        raise InUse.of(final) from None


def _remove_part_files(folder: Path) -> None:
    for name in filter(_PART_FILE.fullmatch, os.listdir(folder)):
        with contextlib.suppress(OSError):
            (folder / name).unlink()
