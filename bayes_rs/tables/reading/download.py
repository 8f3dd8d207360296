"""Fetch a table from its publisher, and keep a copy."""

from __future__ import annotations

import datetime as dt
import os
import re
import time
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import urlsplit

from bayes_rs.errors import DataWarning, InputError, warn
from bayes_rs.tables.reading import limits

FRESH_FOR = dt.timedelta(days=7)
# In seconds: for the server's next bytes, for the whole file, and before asking a busy one again.
PATIENCE, MOST_TIME, MOST_PAUSE = 60.0, 900.0, 10
_WEB_PAGE = re.compile(rb"(\xef\xbb\xbf)?\s*<(!doctype|html|head|body|\?xml|!--)", re.IGNORECASE)


@dataclass(frozen=True)
class Download:
    """The copy on this machine, which stands wherever a path may."""

    path: Path
    address: str
    """Without any name and password."""

    def __fspath__(self) -> str:
        return str(self.path)

    @property
    def date(self) -> dt.datetime:
        return dt.datetime.fromtimestamp(self.path.stat().st_mtime, dt.UTC)

    def note(self) -> str:
        import pooch

        checksum = pooch.file_hash(str(self.path))
        return f"Downloaded from {self.address} on {self.date:%Y-%m-%d}, with SHA-256 {checksum}."


def is_address(source: object) -> bool:
    return isinstance(source, str) and bool(re.match(r"(?i)[a-z][a-z0-9+]+://", source))


def fetch(url: str, online: bool = True) -> Download:
    """A copy under a week old is used as it is, and so is any copy if this may not go online."""
    import pooch

    address = re.sub(r"(?<=://)[^/?#]*@", "", url)
    if not re.match(r"(?i)https?://[^/?#]", address):
        raise InputError(f"Cannot download {address}: an address begins with https:// or http://.")
    folder = Path(os.environ.get("BAYES_RS_CACHE") or pooch.os_cache("bayes_rs"))
    copy = Download(folder / _file_name(url), address)
    kept = copy.path.is_file()
    if kept and (not online or dt.datetime.now(dt.UTC) - copy.date < FRESH_FOR):
        return copy
    if not online:
        raise InputError(f"There is no copy of {address} yet. Add --download to fetch it.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Pooch writes to a temporary file, so a failure leaves any earlier copy whole.
        pooch.core.stream_download(url, copy.path, None, _stream)
    except (InputError, OSError, ValueError) as error:
        problem = f"Cannot download {address}: {_reason(error)}"
        if not kept:
            raise InputError(problem) from None
        warn(f"{problem} The copy of {copy.date:%Y-%m-%d} is used.", DataWarning)
    return copy


def _file_name(url: str) -> str:
    import hashlib

    name = re.sub(r"[^\w.-]", "_", PurePosixPath(urlsplit(url).path).name, flags=re.ASCII)
    return f"{hashlib.sha256(url.encode()).hexdigest()[:24]}-{name[-60:]}"


def _stream(url: str, output: str, pooch: Any = None) -> None:
    """Pooch's own downloader would take a file of any size, and a web page for a table."""
    size, started = 0, time.monotonic()
    with _response(url) as response, open(output, "wb") as file:
        limits.check("bytes", int(response.headers.get("Content-Length", 0)))
        for chunk in response.iter_content(65536):
            if not size and _WEB_PAGE.match(chunk):
                raise InputError("the server sent a web page, not a table. Check the address.")
            size += file.write(chunk)
            limits.check("bytes", size)
            if time.monotonic() - started > MOST_TIME:
                raise InputError("it is taking too long. Try again later.")
    if not size:
        raise InputError("the server sent nothing. Check the address.")


def _response(url: str) -> Any:
    """A server that is busy is asked once more, if it names a short wait."""
    import requests

    response = requests.get(url, stream=True, timeout=PATIENCE)
    pause = response.headers.get("Retry-After", "")
    if response.status_code in (429, 503) and pause.isdigit() and int(pause) <= MOST_PAUSE:
        response.close()
        time.sleep(int(pause))
        response = requests.get(url, stream=True, timeout=PATIENCE)
    if response.status_code == 200:
        return response
    response.close()
    if response.status_code == 429:
        raise InputError("the server has had too many requests (429). Try again later.")
    remedy = "Try again later." if response.status_code >= 500 else "Check the address."
    raise InputError(f"the server answered {response.status_code} {response.reason}. {remedy}")


def _reason(error: Exception) -> str:
    import requests

    if isinstance(error, requests.Timeout) or "timed out" in str(error):
        return f"it timed out, with no answer for {PATIENCE:g} s. Try again later."
    if isinstance(error, requests.exceptions.ChunkedEncodingError):
        return "the file was cut off before its end. Try again."
    if isinstance(error, requests.exceptions.SSLError):
        return "the server's certificate cannot be verified."
    if isinstance(error, requests.RequestException):
        return "the server cannot be reached. Check the address, the network and any proxy."
    if isinstance(error, OSError):
        return f"{error}. Set BAYES_RS_CACHE to a folder that can be written."
    return str(error)
