"""Text as editors and spreadsheets save it."""

import codecs
import re

from ..support.errors import DDTEAError
from .files import PathLike, require_file

MAX_TEXT_BYTES = 2**28
_ENDS_A_CELL = re.compile(r"(?<!\0)\0(?=[,;\t\r\n])")  # as some instruments end each string

_MARKS = (  # UTF-32 first: its little-endian mark starts with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes declare, or betray by their zeros."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:64:2], head[1:64:2]
    if odd.count(0) > len(odd) / 2 and 0 not in even:
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 and 0 not in odd else None


def read_text(path: PathLike) -> str:
    """The file's text, with plain newlines.

    What is not Unicode is read as Windows-1252. Numbers are the same in every code page, and a wrong guess can
    only garble a name or a unit, which is then refused.
    """
    path = require_file(path)
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise DDTEAError(f"{path} is over the limit of {MAX_TEXT_BYTES >> 20} MiB for a text file. Thin out its rows.")
    data = path.read_bytes()
    encoding = marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise DDTEAError(
                f"{path} is truncated or damaged: it is not valid {encoding} at byte {error.start}."
            ) from None
        text = data.decode("cp1252", errors="replace")
    text = _ENDS_A_CELL.sub("", text)
    if "\0" in text.rstrip("\0"):
        raise DDTEAError(f"{path} is not a text file. From a spreadsheet, save it as CSV.")
    return text.rstrip("\0\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
