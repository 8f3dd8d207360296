"""Delimited text to cells."""

import codecs
import re
from collections import Counter, defaultdict
from typing import Any

import chardet
import clevercsv
import numpy as np
import pyarrow as pa
import pyarrow.csv

from bayes_rs.errors import DataWarning, InputError, warn
from bayes_rs.tables.reading import limits
from bayes_rs.tables.reading.cells import Column, Sheet
from bayes_rs.tables.reading.remedies import Unclear

WHITESPACE, ALIGNED = " ", "  "
_MARKS = {",": "comma", ";": "semicolon", "\t": "tab", "|": "bar"}
_SPACES = {ALIGNED: "runs of spaces", WHITESPACE: "spaces"}
_GAPS = {ALIGNED: rb"[ \t]{2,}", WHITESPACE: rb"[ \t]+"}
_QUOTED_CELL = rb'"(?:[^"]++|"")*+"'
_HEAD, _LINES_SNIFFED = 200_000, 60


def as_utf8(contents: bytes, encoding: str | None, notes: list[str]) -> bytes:
    size = 4096 if contents.isascii() else len(contents)
    name = encoding or chardet.detect(contents, max_bytes=size, prefer_superset=False)["encoding"]
    if name is None:
        raise InputError("it is not text, nor any other kind of table that can be read.")
    notes.append(f"Encoding: {name}.")
    if not (encoding or name.lower().startswith(("ascii", "utf"))):
        warn(
            f"The encoding is guessed to be {name}. If names look wrong, give `encoding`.",
            DataWarning,
        )
    try:
        contents = contents if name == "ascii" else contents.decode(name).encode(errors="replace")
    except LookupError:
        raise InputError(f"there is no encoding {encoding!r}.") from None
    except UnicodeDecodeError as error:
        raise Unclear(f"byte {error.start} is not {name}.", [{"encoding": None}]) from None
    return contents.removeprefix(codecs.BOM_UTF8).rstrip(b"\0\x1a")


def split(contents: bytes, delimiter: str | None, notes: list[str]) -> tuple[Sheet, str]:
    """Return the cells of a text in UTF-8, and its delimiter."""
    if declared := re.match(rb'"?sep=([ -~\t])"?[,;]*(?=[\r\n])', contents):
        delimiter, contents = delimiter or declared[1].decode(), contents[declared.end() :]
    delimiter = {"tab": "\t", "\\t": "\t", "whitespace": WHITESPACE}.get(str(delimiter), delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f"`delimiter` is one character, 'tab' or 'whitespace', not {delimiter!r}.")
    if (place := contents.find(b"\0")) >= 0:
        line = contents.count(b"\n", 0, place) + 1
        raise InputError(f"line {line} has a null character, so the file may be damaged.")
    if not contents or contents.isspace():
        raise InputError("it is empty.")
    delimiter = delimiter or _find_delimiter(contents[:_HEAD].splitlines()[:_LINES_SNIFFED])
    notes.append(f"Delimiter: {(_MARKS | _SPACES).get(delimiter, delimiter)}.")
    return _parse(*_with_plain_delimiter(contents, delimiter)), delimiter


def _find_delimiter(lines: list[bytes]) -> str:
    dialect = clevercsv.Sniffer().sniff(b"\n".join(lines).decode(errors="ignore"), list(_MARKS))
    if dialect and dialect.delimiter:
        return dialect.delimiter
    # There is none: the table is laid out with spaces, or has one column.
    lines = [line.strip() for line in lines if line.strip()]
    for spaces, gap in _GAPS.items():
        spaced = [line for line in lines if re.search(gap, line)]
        if len(spaced) > len(lines) / 2 and not all(line[:1].isdigit() for line in spaced):
            return spaces
    return ","


def _with_plain_delimiter(contents: bytes, delimiter: str) -> tuple[bytes, str]:
    """Return the text as PyArrow takes it: one byte between cells, and no space before a quote."""
    if delimiter in _GAPS:
        contents = re.sub(rb"(?m)^[ \t]+|[ \t]+(?=\r|$)", b"", contents)
        gap = _GAPS[delimiter]
    elif delimiter.isascii() and f'{delimiter} "'.encode() not in contents[:_HEAD]:
        return contents, delimiter
    else:
        gap = re.escape(delimiter.encode()) + b" *"
    pattern = rb"(?:(%s)|(?<![^\r\n]))(%s)?" % (gap, _QUOTED_CELL)
    plain = re.sub(pattern, lambda cell: b"\x1f" * bool(cell[1]) + (cell[2] or b""), contents)
    return plain, "\x1f"


def _parse(contents: bytes, delimiter: str) -> Sheet:
    """Return every row. PyArrow reads the rows of one length at a time, the commonest first."""
    contents = contents if contents.endswith((b"\n", b"\r")) else contents + b"\n"
    lines = contents.count(b"\n") or contents.count(b"\r")
    limits.check("rows", lines)
    head = b"\n".join(contents[:_HEAD].decode(errors="ignore").encode().splitlines()[:300]) + b"\n"
    widths = Counter(row.actual_columns for row in _rows_of_width(head, delimiter, 1)[1])
    width = max(widths, key=widths.__getitem__, default=1)
    limits.check_shape(lines, width, len(contents))

    usual, others = _rows_of_width(contents, delimiter, width)
    count = len(usual) + len(others)
    if count != lines or (b'"' in contents and contents.count(b'"') % 2):
        _refuse_stray_quotes(contents, delimiter)
    by_width = defaultdict(list)
    for row in others:
        by_width[row.actual_columns].append(row)
    limits.check_shape(count, max([width, *by_width]), len(contents))
    if not others:
        return Sheet(list(map(Column, usual.columns)), np.full(count, width, np.int32))

    texts = {n: "".join(f"{row.text}\n" for row in rows).encode() for n, rows in by_width.items()}
    parts = [usual, *(_rows_of_width(text, delimiter, n)[0] for n, text in texts.items())]
    places = [row.number - 1 for rows in by_width.values() for row in rows]
    order = np.argsort(np.append(np.delete(np.arange(count), places), places), kind="stable")
    table = pa.concat_tables(parts, promote_options="default")
    columns = [Column(column.fill_null("").take(order)) for column in table.columns]
    return Sheet(columns, np.repeat([width, *by_width], list(map(len, parts)))[order])


def _rows_of_width(contents: bytes, delimiter: str, width: int) -> tuple[pa.Table, list[Any]]:
    """Return the rows that have that many cells, and PyArrow's account of each other row."""
    names, others = [str(i) for i in range(width)], []

    def set_aside(row: Any) -> str:
        others.append(row)
        return "skip"

    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(contents),
            pyarrow.csv.ReadOptions(use_threads=False, column_names=names, block_size=1 << 22),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pa.string())
            ),
        )
    except pa.ArrowInvalid:
        _refuse_stray_quotes(contents, delimiter)
        raise InputError("it has a row of over 4 MB. Save the table without that cell.") from None
    return table, others


def _refuse_stray_quotes(contents: bytes, delimiter: str) -> None:
    """PyArrow lets a quotation mark that is never closed swallow the rows after it."""
    edge = re.escape(delimiter.encode()) + rb"\r\n"
    cells = rb'"(?<![^%s]")(?:(?:[^"]++|"")*+" *(?![^%s]))?' % (edge, edge)
    for cell in re.finditer(cells, contents):
        if cell[0] == b'"':
            row = len(contents[: cell.end()].splitlines())
            raise InputError(f"row {row} has a stray or unclosed quotation mark.")
