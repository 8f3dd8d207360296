"""Text in any encoding, as UTF-8."""

import codecs
import re
from typing import Any

import numpy as np
import pyarrow as pa

from bayes_rs.errors import DataWarning, InputError, warn
from bayes_rs.tables.reading.remedies import Unclear

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gb18030"]


def as_utf8(contents: bytes, encoding: str | None, notes: list[str]) -> bytes:
    if encoding is None and b"\0" not in contents and _is_utf8(contents):
        marked = contents.startswith(codecs.BOM_UTF8)
        notes.append(f"Encoding: {'utf-8-sig' if marked else 'utf-8'}.")
        while contents.startswith(codecs.BOM_UTF8):
            contents = contents[3:]
        return contents.rstrip(b"\x1a")
    return _decode(contents, encoding, notes).encode(errors="replace")


def _is_utf8(contents: bytes) -> bool:
    """Without the copy that decoding would make."""
    buffers = [None, pa.py_buffer(np.array([0, len(contents)])), pa.py_buffer(contents)]
    try:
        pa.Array.from_buffers(pa.large_string(), 1, buffers).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def _decode(contents: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if contents.startswith(mark)), None)
    head = contents[:4000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = contents.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"there is no encoding {encoding!r}.") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise Unclear(f"byte {error.start} is not {encoding}.", [{"encoding": None}]) from None
        lenient = contents[: error.start + 2_000_000].decode("utf-8", "replace")
        if len(re.findall(r"[^\x00-\x7f\ufffd]", lenient)) > 2 * lenient.count("\ufffd"):
            line = contents.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"it is UTF-8, but row {line} has a character in another encoding. Type it again."
            ) from None
        return _decode_code_page(contents, notes)
    if "\0" in text.rstrip("\0"):
        raise InputError("it is not text, nor any other kind of table that can be read.")
    notes.append(f"Encoding: {encoding or 'utf-8'}.")
    return text.lstrip("\ufeff").rstrip("\0\x1a")


def _decode_code_page(contents: bytes, notes: list[str]) -> str:
    """A code page does not name itself, so the guess is shown for the user to check."""
    import charset_normalizer

    start = max(first.start() - 100, 0) if (first := re.search(rb"[\x80-\xff]", contents)) else 0
    stretch = contents[start : start + 500_000]
    words = list(dict.fromkeys(re.findall(rb"[^\t\r\n,;\"|]+", stretch)))
    sample = b" ".join([word for word in words if not word.isascii()][:300])
    matches: Any = (
        []
        if b"\0" in contents
        else charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES, threshold=1)
    )
    chaos = {name: match.chaos for match in matches for name in match.could_be_from_charset}
    if re.fullmatch(r"[ -~]*[가-힣]{2}[ -~가-힣]*", sample.decode("cp949", "replace")):
        chaos["cp949"] = -1  # it would pass for Chinese too, but Chinese is not all Hangul
    for encoding in sorted(
        chaos,
        key=lambda name: (
            round(chaos[name], 1),
            _CODE_PAGES.index(name) if name in _CODE_PAGES else 99,
        ),
    ):
        try:
            text = contents.decode(encoding)
        except UnicodeDecodeError:
            continue
        example = sample.decode(encoding, "replace")[:40]
        notes.append(
            f"Encoding: guessed to be {encoding}, which gives {example!r}. "
            "If that is wrong, give `encoding`."
        )
        warn(notes[-1], DataWarning)
        return text
    raise InputError("it is not text in a known encoding. If it is text, give `encoding`.")
