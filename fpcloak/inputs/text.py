"""This module reads the text files that people save, whatever their encoding."""

import codecs
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from fpcloak.errors import InputError

MAX_FILE_BYTES = 20_000_000

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gbk", "cp949", "cp950", "mac_roman", "cp850", "cp852", "cp866", "koi8_r"),
)
# What other alphabets turn into under Windows-1252: long runs of accents, or signs inside words.
_GARBLED = re.compile(r"[^\0-\x7f]{4}|^[^\0-\x7f]{3}$|\ufffd|[ƒ¤¦¨¯¸]|[a-z][¹³¿¾¥£†‡ˆ‰][a-z]")
GUESSED_ENCODING = "is not valid UTF-8, so its code page was guessed"


@dataclass(frozen=True)
class Text:
    """A file's ``content`` with plain newlines, and whether its encoding was ``guessed``."""

    content: str
    guessed: bool


def looks_garbled(name: str) -> bool:
    """Return whether a name looks like another alphabet that was read as Windows-1252."""
    return bool(_GARBLED.search(name))


def read_text(
    path: Path, role: str, max_bytes: int = MAX_FILE_BYTES, expected: Sequence[str] = ()
) -> Text:
    """Read a text file in whatever encoding it has, or refuse it with the reason.

    ``role`` names it in errors, as in "case file". ``expected`` names reveal its code page.
    """
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(
            f"Cannot read the {role} {path}: {error.strerror}. Check the path."
        ) from error
    if len(data) > max_bytes:
        raise InputError(
            f"The {role} {path} is over the limit of {max_bytes / 1e6:g} MB. Shorten it."
        )
    try:
        text, guessed = _decode(data, expected)
    except UnicodeDecodeError:
        text, guessed = None, False
    if text is None or "\0" in text:
        raise InputError(f"The {role} {path} is not text. Save it as plain text in UTF-8.")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return Text(text.replace("\r\n", "\n").replace("\r", "\n"), guessed)


def _decode(data: bytes, expected: Sequence[str]) -> tuple[str, bool]:
    """Return the text of a file's bytes, and whether its encoding had to be guessed."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding), False
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le"), False
    with suppress(UnicodeDecodeError):
        return data.decode(), False
    for name in (name for name in expected if not name.isascii()):
        for page in _CODE_PAGES:
            with suppress(UnicodeError):
                if name.encode(page) in data:
                    return data.decode(page), False
    lenient = data.decode(errors="replace")
    strays = lenient.count("\ufffd")
    if len(lenient) - len(lenient.encode("ascii", "ignore")) > 2 * strays:  # UTF-8, but for a few
        return lenient, True
    # Numbers and keys are ASCII, so a wrong guess touches only names and comments.
    return data.decode("cp1252", errors="replace"), True
