"""Fetch a table from its publisher, and keep a copy."""

from __future__ import annotations

import contextlib
import datetime as dt
import gzip
import hashlib
import os
import re
import tempfile
import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

import pandas as pd

from bayes_rs.caches import is_writable
from bayes_rs.errors import DataWarning, InputError, warn
from bayes_rs.tables.reading import limits

FRESH_FOR = dt.timedelta(days=7)
# In seconds: for the server's next bytes, for the whole file, and before asking a busy one again.
PATIENCE, MOST_TIME, MOST_PAUSE = 60.0, 900.0, 10
_WEB_PAGE = re.compile(rb"(\xef\xbb\xbf)?\s*<(!doctype|html|head|body|\?xml|!--)", re.IGNORECASE)
_ACCEPTED = {"Accept-Encoding": "gzip"}
# The parts of a query that say what was asked for. Any other may be a key.
_PUBLIC = re.compile(
    r"(?i)\$?((download)?format|output|lang(uage)?|(start|end|since|until)?(time)?(period|date|year)?|"
    r"dimensionAtObservation|detail|compressed|labels?|geo|countr(y|ies)|unit|freq|indicator|limit|page)"
)
_TOKEN = re.compile(
    r"(?i)[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}|[\w-]*(?=[a-z]*\d+[a-z]+\d)[a-z\d]{16}[\w-]*"
)


@dataclass(frozen=True)
class Download:
    """An address, which stands wherever a path may."""

    url: str = field(repr=False)
    online: bool = True
    """If not, only a copy from an earlier run will do."""

    def __fspath__(self) -> str:
        import platformdirs

        folder = os.environ.get("BAYES_RS_CACHE") or platformdirs.user_cache_dir("bayes_rs")
        name = re.sub(
            r"[^\w.-]", "_", PurePosixPath(self.address.partition("?")[0]).name, flags=re.ASCII
        )
        return str(
            Path(folder, f"{hashlib.sha256(self.url.encode()).hexdigest()[:24]}-{name[-60:]}")
        )

    @property
    def address(self) -> str:
        return without_secrets(self.url)

    def read(self, reader: Callable[[Path], pd.DataFrame]) -> tuple[pd.DataFrame, str]:
        """The table, and a note of where it came from. A copy under a week old is used as it is."""
        if not re.match(r"(?i)https?://[^/?#]", self.address):
            raise InputError(
                f"Cannot download {self.address}: an address begins with https:// or http://."
            )
        copy = Path(self)
        kept = os.path.isfile(copy)
        if not (kept and (not self.online or dt.datetime.now(dt.UTC) - _date(copy) < FRESH_FOR)):
            if not self.online:
                raise InputError(
                    f"There is no copy of {self.address} yet. Add --download to fetch it."
                )
            try:
                return self._renewed(copy, reader)
            except InputError as error:
                if not kept:
                    raise
                table = reader(copy)  # if the arguments are at fault, this fails too
                warn(f"{error} The copy of {_date(copy):%Y-%m-%d} is used.", DataWarning)
                return table, self._note(copy)
        return reader(copy), self._note(copy)

    def _renewed(
        self, copy: Path, reader: Callable[[Path], pd.DataFrame]
    ) -> tuple[pd.DataFrame, str]:
        """The reply is kept only once it has been read as a table."""
        keeps = is_writable(copy.parent)
        with tempfile.TemporaryDirectory(dir=copy.parent if keeps else None) as folder:
            reply = Path(folder, copy.name)
            try:
                _stream(self.url, reply)
            except _failures() as error:
                raise InputError(f"Cannot download {self.address}: {_reason(error)}") from None
            table, note = reader(reply), self._note(reply)
            if table.shape[1] < 2 and not any(own.kind in "iufM" for own in table.dtypes):
                raise InputError(
                    f"Cannot download {self.address}: the server sent words, and no table."
                )
            with contextlib.suppress(OSError):  # it is then fetched again next time
                if keeps:
                    os.replace(reply, copy)
        return table, note

    def _note(self, path: Path) -> str:
        with path.open("rb") as file:
            checksum = hashlib.file_digest(file, "sha256").hexdigest()
        return f"Downloaded from {self.address} on {_date(path):%Y-%m-%d}, with SHA-256 {checksum}."


def is_address(source: object) -> bool:
    return isinstance(source, str) and bool(re.match(r"(?i)[a-z][a-z0-9+]+://", source))


def without_secrets(url: str) -> str:
    """Without a password, or any value or part of the path that could be a key."""
    place, _, query = re.sub(r"(?<=://)[^/?#]*@", "", url).partition("#")[0].partition("?")
    host = re.match(r"[^/]*//[^/]*", place)
    start = host.end() if host else 0
    path = _TOKEN.sub("...", re.sub(r";[^/]*=[^/]*", "", place[start:]))
    pairs = [pair.partition("=") for pair in query.split("&") if pair]
    shown = (
        "..." if not equals else f"{key}={value if _PUBLIC.fullmatch(key) else '...'}"
        for key, equals, value in pairs
    )
    return f"{place[:start]}{path}{'?' * bool(pairs)}{'&'.join(shown)}"


def _date(path: Path) -> dt.datetime:
    return dt.datetime.fromtimestamp(path.stat().st_mtime, dt.UTC)


def _failures() -> tuple[type[Exception], ...]:
    import urllib3

    return (InputError, OSError, ValueError, EOFError, zlib.error, urllib3.exceptions.HTTPError)


def _stream(url: str, path: Path) -> None:
    size, started = 0, time.monotonic()
    with _response(url) as response, path.open("wb") as file:
        limits.check("bytes", int(response.headers.get("Content-Length", 0)))
        # Urllib3 would unpack a gzip body without noticing that its end is missing.
        packed = "gzip" in response.headers.get("Content-Encoding", "").lower()
        response.raw.decode_content = not packed
        body = gzip.GzipFile(fileobj=response.raw) if packed else response.raw
        while chunk := body.read1(65536):
            if not size and _WEB_PAGE.match(chunk):
                raise InputError("the server sent a web page, not a table. Check the address.")
            size += file.write(chunk)
            limits.check("bytes", size)
            if time.monotonic() - started > MOST_TIME:
                raise InputError("it is taking too long. Try again later.")
        if response.raw.length_remaining:
            raise EOFError
    if not size:
        raise InputError("the server sent nothing. Check the address.")


def _response(url: str) -> Any:
    """A server that is busy is asked once more, if it names a short wait."""
    import requests

    response = requests.get(url, headers=_ACCEPTED, stream=True, timeout=PATIENCE)
    pause = response.headers.get("Retry-After", "")
    if response.status_code in (429, 503) and pause.isdigit() and int(pause) <= MOST_PAUSE:
        response.close()
        time.sleep(int(pause))
        response = requests.get(url, headers=_ACCEPTED, stream=True, timeout=PATIENCE)
    if response.status_code == 200:
        return response
    response.close()
    if response.status_code == 429:
        raise InputError("the server has had too many requests (429). Try again later.")
    remedy = "Try again later." if response.status_code >= 500 else "Check the address."
    raise InputError(f"the server answered {response.status_code} {response.reason}. {remedy}")


def _reason(error: Exception) -> str:
    import requests
    import urllib3

    if isinstance(error, requests.Timeout) or "timed out" in str(error):
        return f"it timed out, with no answer for {PATIENCE:g} s. Try again later."
    if isinstance(
        error, urllib3.exceptions.ProtocolError | EOFError | zlib.error | gzip.BadGzipFile
    ):
        return "the file was cut off before its end. Try again."
    if isinstance(error, requests.exceptions.SSLError):
        return "the server's certificate cannot be verified."
    if isinstance(error, requests.RequestException | urllib3.exceptions.HTTPError):
        return "the server cannot be reached. Check the address, the network and any proxy."
    if isinstance(error, InputError):
        return str(error)
    return f"{getattr(error, 'strerror', None) or 'the address or the reply is not valid'}."
