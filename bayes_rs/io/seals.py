"""A report or a fit ends with a checksum of itself, by which we know one that nobody has edited."""

import hashlib
import io
import zipfile
from pathlib import Path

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
