"""Reading text files however they were saved."""

import codecs
from pathlib import Path

from cosim.errors import InputError

MAX_TEXT_BYTES = 500_000_000

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


def read_text(
    path: Path,
    encoding: str | None = None,
    max_bytes: int = MAX_TEXT_BYTES,
    *,
    data: bytes | None = None,
) -> str:
    """The text of a user's file, with "\\n" line ends.

    A byte-order mark decides the encoding; then `encoding`; then UTF-16 if every other byte is
    zero; then UTF-8. A legacy code page is never guessed. `data` stands in for the file's bytes,
    where the caller has already read or unpacked them.
    """
    data = _read_bytes(path, max_bytes) if data is None else data
    codec = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if codec is None and len(data) > 1 and (data[0] == 0) != (data[1] == 0):
        codec = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(codec or "utf-8")
    except LookupError:
        raise InputError(f'unknown encoding {codec!r}. Use a name such as "cp1252"') from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: this is not {codec or 'UTF-8'} text. Save the file as UTF-8"
        ) from error
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        if (size := path.stat().st_size) > max_bytes:
            raise InputError(
                f"{path} has {size / 1e6:.0f} MB and the limit is {max_bytes / 1e6:.0f} MB. "
                "Keep only the part that the run needs"
            )
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path") from None
