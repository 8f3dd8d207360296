"""Fetch a table from its publisher, and keep a copy."""

import datetime as dt
import hashlib
import logging
import os
import pickle
import re
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import urllib3

from bayes_rs.errors import DataWarning, InputError, warn
from bayes_rs.io.cells import LIMITS

FRESH_FOR = dt.timedelta(days=7)
# In seconds: for the server's next bytes, and for the whole file.
PATIENCE, MOST_TIME = 60.0, 900.0
# The parts of a query that say what was asked for. Any other may be a key.
_PUBLIC = re.compile(
    r"(?i)\$?((download)?format|output|lang(uage)?|(start|end|since|until)?(time)?(period|date|year)?|"
    r"dimensionAtObservation|detail|compressed|labels?|geo|countr(y|ies)|unit|freq|indicator|limit|page)"
)
_TOKEN = re.compile(
    r"(?i)[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}|[\w-]*(?=[a-z]*\d+[a-z]+\d)[a-z\d]{16}[\w-]*"
)
# Without a handler, Python would print its log of a failure, which has the whole address.
logging.getLogger("requests_cache").addHandler(logging.NullHandler())


@dataclass(frozen=True)
class Download:
    """An address, which stands wherever a path may."""

    url: str = field(repr=False)
    online: bool = True
    """If not, only a copy from an earlier run will do."""

    @property
    def address(self) -> str:
        return without_secrets(self.url)

    def read(self, reader: Callable[[bytes], pd.DataFrame]) -> pd.DataFrame:
        """Return the table, with a note of where it came from. A copy is used for a week."""
        import requests

        failure, tables = f"Cannot download {self.address}:", []
        if not re.match(r"(?i)https?://[^/?#]", self.address):
            raise InputError(f"{failure} an address begins with https:// or http://.")

        def accept_only_a_table(response: Any, **_: Any) -> None:
            """Raise on a reply that is no table, so that any earlier copy is kept and used."""
            if response.status_code == 200 and not getattr(response, "from_cache", False):
                response._content = _body(response, failure)
                table = reader(response.content)
                if table.shape[1] < 2 and not any(kind.kind in "iufM" for kind in table.dtypes):
                    raise InputError(f"{failure} the server sent words, and no table.")
                tables.append(table)

        try:
            with _session() as session:
                response = session.get(
                    self.url,
                    headers={"Accept-Encoding": "identity"},
                    hooks={"response": accept_only_a_table},
                    only_if_cached=not self.online,
                    stream=True,
                    timeout=PATIENCE,
                )
        except (requests.RequestException, urllib3.exceptions.HTTPError) as error:
            raise InputError(f"{failure} {_reason(error)}") from None
        if response.status_code != 200 and not self.online:
            raise InputError(f"There is no copy of {self.address} yet. Add --download to fetch it.")
        if response.status_code != 200:
            is_busy = response.status_code == 429 or response.status_code >= 500
            raise InputError(
                f"{failure} the server answered {response.status_code} {response.reason}. "
                + ("Try again later." if is_busy else "Check the address.")
            )
        table, date = tables[0] if tables else reader(response.content), response.created_at
        if self.online and response.is_expired and not tables:
            warn(f"{failure} the copy of {date:%Y-%m-%d} is used.", DataWarning)
        checksum = hashlib.sha256(response.content).hexdigest()
        note = f"Downloaded from {self.address} on {date:%Y-%m-%d}, with SHA-256 {checksum}."
        table.attrs["notes"].insert(0, note)
        return table


def is_address(source: object) -> bool:
    return isinstance(source, str) and bool(re.match(r"(?i)[a-z][a-z0-9+]+://", source))


def without_secrets(url: str) -> str:
    """Return an address without a password, or any part that could be a key."""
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


def _session() -> Any:
    """Return a session whose copies only this user can read, and which hold no address or key."""
    import platformdirs
    from requests_cache import CachedResponse, CachedSession, SerializerPipeline, Stage

    cache = Path(os.environ.get("BAYES_RS_CACHE") or platformdirs.user_cache_dir("bayes_rs"))
    folder, backend = cache / "downloads", "filesystem"
    try:
        cache.mkdir(0o700, parents=True, exist_ok=True)
        folder.mkdir(0o700, exist_ok=True)
        folder.chmod(0o700)  # which fails in another user's folder
    except OSError:
        backend = "memory"
    body_and_dates = Stage(
        dumps=lambda reply: {
            key: getattr(reply, key) for key in ("content", "created_at", "expires")
        },
        loads=lambda copy: CachedResponse(status_code=200, **copy),
    )
    return CachedSession(
        folder,
        backend,
        SerializerPipeline([body_and_dates, Stage(pickle)], "pickle", is_binary=True),
        expire_after=FRESH_FOR,
        stale_if_error=True,
        ignored_parameters=(),
    )


def _body(response: Any, failure: str) -> bytes:
    """Return the bytes as they were sent. The reader unpacks a gzip, and sees if it is cut off."""
    chunks, size, started = [], 0, time.monotonic()
    expected = response.raw.length_remaining or 0
    while chunk := response.raw.read1(1 << 16, decode_content=False):
        chunks.append(chunk)
        size += len(chunk)
        if max(size, expected) > LIMITS["bytes"]:
            raise InputError(f"{failure} it is over the limit of {LIMITS['bytes']:,} bytes.")
        if time.monotonic() - started > MOST_TIME:
            raise InputError(f"{failure} it is taking too long. Try again later.")
    return b"".join(chunks)


def _reason(error: Exception) -> str:
    """Return what went wrong, without the error's own text, which has the whole address."""
    if "timed out" in str(error):
        return f"it timed out, with no answer for {PATIENCE:g} s. Try again later."
    if isinstance(error, urllib3.exceptions.ProtocolError):
        return "the file was cut off before its end. Try again."
    if "SSLError" in repr(error):
        return "the server's certificate cannot be verified."
    return "the server cannot be reached. Check the address, the network and any proxy."
