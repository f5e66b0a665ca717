"""Reading the text files that people save, whatever their encoding."""

import codecs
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


def read_text(path: Path, role: str, max_bytes: int = MAX_FILE_BYTES) -> str:
    """The file's text with plain newlines. ``role`` names it in errors, as in "case file"."""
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
        text = _decode(data)
    except UnicodeDecodeError:
        text = None
    if text is None or "\0" in text:
        raise InputError(f"The {role} {path} is not text. Save it as plain text in UTF-8.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    try:
        return data.decode()
    except UnicodeDecodeError:
        # Numbers and keys are ASCII, so a wrong guess at the code page touches only comments.
        return data.decode("cp1252", errors="replace")
