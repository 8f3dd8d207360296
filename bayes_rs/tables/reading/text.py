"""Bytes to rows of cells: the encoding, then the delimiter."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from bayes_rs.errors import DataWarning, InputError, warn
from bayes_rs.tables.reading import limits

type Grid = list[list[str]]

WHITESPACE, ALIGNED = " ", "  "
NAMES = {
    "\t": "tab",
    ";": "semicolon",
    "|": "bar",
    ",": "comma",
    ALIGNED: "runs of spaces",
    WHITESPACE: "spaces",
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gb18030"]


def decode(contents: bytes, encoding: str | None, notes: list[str]) -> str:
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
            raise InputError(
                f"byte {error.start} is not {encoding}. Give another `encoding`."
            ) from None
        lenient = contents.decode("utf-8", "replace")
        if len(re.findall(r"[^\x00-\x7f\ufffd]", lenient)) > 2 * lenient.count("\ufffd"):
            line = contents.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"it is UTF-8, but line {line} has a character in another encoding. "
                "Type it again, or give `encoding`."
            ) from None
        return _decode_code_page(contents, notes)
    if "\0" in text.rstrip("\0"):
        raise InputError("it is not text, a workbook, a Parquet file or a zip of one.")
    notes.append(f"Encoding: {encoding or 'utf-8'}.")
    return text.lstrip("\ufeff").rstrip("\0\x1a")


def _decode_code_page(contents: bytes, notes: list[str]) -> str:
    """A code page does not name itself, so the guess is shown for the user to check."""
    import charset_normalizer

    words = list(dict.fromkeys(re.findall(rb"[^\t\r\n,;\"|]+", contents[:2_000_000])))
    sample = b" ".join([word for word in words if not word.isascii()][:300])
    matches: Any = (
        []
        if b"\0" in contents
        else charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES, threshold=1)
    )
    chaos = {name: match.chaos for match in matches for name in match.could_be_from_charset}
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


def split(text: str, delimiter: str | None, notes: list[str]) -> tuple[Grid, str]:
    """The cells of each line, and the delimiter."""
    limits.check("rows", max(text.count("\n"), text.count("\r")))
    if declared := re.match(r'"?sep=(.)"?[,;]*(?=[\r\n])', text):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    delimiter = {"tab": "\t", "\\t": "\t", "whitespace": WHITESPACE}.get(str(delimiter), delimiter)
    if delimiter is not None and len(delimiter) != 1:
        raise InputError(f"`delimiter` is one character, 'tab' or 'whitespace', not {delimiter!r}.")
    delimiter = delimiter or _find_delimiter(text)
    notes.append(f"Delimiter: {NAMES.get(delimiter, delimiter)}.")
    grid: Grid = []
    widest = 0
    try:
        for row in _rows(io.StringIO(text, newline=""), delimiter, strict=True):
            grid.append(row)
            widest = max(widest, len(row))
            limits.check_shape(len(grid), widest)
    except csv.Error as error:
        raise InputError(
            f"row {len(grid) + 1} has a stray or unclosed quotation mark ({error})."
        ) from None
    return grid, delimiter


def _rows(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    if delimiter == ALIGNED:
        return (re.split(r"\s{2,}", line.strip()) for line in lines)
    if delimiter == WHITESPACE:
        lines = (line.strip().replace("\t", " ") for line in lines)
    else:  # spaces between a closing quotation mark and the delimiter
        gap = re.compile(rf'(?<=") +(?={re.escape(delimiter)}|\r|$)')
        lines = (gap.sub("", line) if '" ' in line else line for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _find_delimiter(text: str) -> str:
    """The one that cuts most lines into the same number of cells. A comma may be a decimal one."""
    lines, found = text[:200_000].splitlines()[:300], {}
    for delimiter in NAMES:
        try:
            widths = Counter(len(row) for row in _rows(lines, delimiter) if len(row) > 1)
        except csv.Error:
            continue
        if widths:
            found[delimiter] = max((count, width) for width, count in widths.items())
    marks = [mark for mark in found if mark not in (ALIGNED, WHITESPACE)]
    most = max((found[mark][0] for mark in marks), default=0)
    best = next((mark for mark in marks if found[mark][0] >= max(0.6 * most, min(most, 2))), ",")
    count, width = found.get(best, (0, 0))
    filled = sum(bool(line.strip()) for line in lines)
    for spaces in (ALIGNED, WHITESPACE):
        lines_cut, cells = found.get(spaces, (0, 0))
        stray = count < filled / 2
        if lines_cut > max(count, filled / 2) and (stray or (best == "," and cells > width)):
            best, count, width = spaces, lines_cut, cells
    return best
