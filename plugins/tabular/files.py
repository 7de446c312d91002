"""From a file to its bytes, whatever it is packed in, and from those to text."""

import io
import re
import zipfile
from codecs import BOM_UTF8, BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import cosim

from ..messages import quoted

MAX_BYTES = 200_000_000
"""Of a file, and of what it unpacks to."""
_WORKBOOK_PART = "xl/workbook.xml"
_ZIP = b"PK\x03\x04"
_OPEN_DOCUMENT = rb"(?s)PK.{28}mimetype"
_COMPRESSORS = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY&SY": "bz2", rb"\xfd7zXZ": "lzma"}
_NOT_READ = {
    rb"\xd0\xcf\x11\xe0": "an old or a locked workbook. Save it as .xlsx or CSV, with no password",
    _OPEN_DOCUMENT: "an OpenDocument file. Save it as .xlsx or CSV",
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|(?s:.{257})ustar": "an archive. Unpack it",
    rb"\x89HDF|ARROW1|%PDF|MATLAB \d|\x93NUMPY|SQLite f": "not a plain table. Export it as CSV",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": "XML or a web page. Export it as CSV",
}
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".parquet", ".epw", ".gz")
_BESIDE_THE_DATA = re.compile(r"\.|__MACOSX|.*(read.?me|licen[cs]e)", re.I)
_HEADER_BYTES = 10_000
"""In a zip of several files, a table's header is looked for in this much of each."""


class Text(NamedTuple):
    text: str
    is_guessed: bool
    """Whether the file is in an unstated code page, so that only its ASCII is certain."""


def unpack(
    path: Path, member: str | None = None, option: str | None = None, holding: str | None = None
) -> bytes:
    """The bytes of a file. Of several in a zip, it takes the `member` that `option` sets, or else
    the one `holding` a column of this name."""
    try:
        _check_size(path, path.stat().st_size)
        data = path.read_bytes()
    except OSError as error:
        raise cosim.InputError(f"cannot read {path}: {error.strerror}. Check the path") from None
    try:
        if data.startswith(_ZIP) and not (is_workbook(data) or re.match(_OPEN_DOCUMENT, data)):
            data = _unzip(path, data, member, option, holding)
        for mark, module in _COMPRESSORS.items():
            if re.match(mark, data):
                data = import_module(module).open(io.BytesIO(data)).read(MAX_BYTES + 1)
    except cosim.InputError:
        raise
    except Exception as error:  # Each compressor has errors of its own.
        raise cosim.InputError(
            f"{path} is packed, and cannot be unpacked ({error}). Fetch it again, or unpack it"
        ) from error
    _check_size(path, len(data))
    for mark, kind in _NOT_READ.items():
        if re.match(mark, data):
            raise cosim.InputError(f"{path} is {kind}")
    return data


def is_workbook(data: bytes) -> bool:
    if not data.startswith(_ZIP) or not zipfile.is_zipfile(io.BytesIO(data)):
        return False
    return _WORKBOOK_PART in zipfile.ZipFile(io.BytesIO(data)).namelist()


def decode(path: Path, data: bytes, encoding: str | None) -> Text:
    """Unicode, or `encoding`, or else Western Windows, which agrees with the rest on ASCII."""
    is_guessed = False
    if not data.isascii() and b"\0" not in data:
        is_utf8 = data.decode("utf-8", "ignore").encode() == data
        is_guessed = not (is_utf8 or encoding or data.startswith((BOM_UTF16_LE, BOM_UTF16_BE)))
        encoding = None if is_utf8 else encoding
    if is_guessed:
        data = data.removeprefix(BOM_UTF8).decode("cp1252", "replace").encode()
    if b"\0" in data[2:] and data.count(0) < len(data) // 8:  # too few for UTF-16
        data, encoding = data.rstrip(b"\0"), encoding or "utf-8"  # Loggers pad their files.
    text = cosim.read_text(path, encoding, data=data)
    if "\0" in text:
        raise cosim.InputError(f"{path} is not plain text. Save it as CSV, in UTF-8")
    return Text(text.lstrip("\ufeff"), is_guessed)


def choose_part(path: Path, parts: Sequence[str], wanted: str | None, option: str | None) -> str:
    """The one sheet of a workbook, or file of an archive, that is to be read."""
    found = [part for part in parts if wanted in (None, part, PurePosixPath(part).name)]
    if len(found) == 1:
        return found[0]
    if not parts:
        raise cosim.InputError(f"{path} holds no table. Check the path")
    mend = f'Set {option} = "{parts[0]}", or another' if option else "Save the table by itself"
    raise cosim.InputError(f"{path} holds {quoted(parts)}. {mend}")


def _unzip(
    path: Path, data: bytes, member: str | None, option: str | None, holding: str | None
) -> bytes:
    archive = zipfile.ZipFile(io.BytesIO(data))
    names = [name for name in archive.namelist() if not name.endswith("/")]
    if member is None or len(names) == 1:
        names = [name for name in names if not _BESIDE_THE_DATA.match(name)] or names
        names = [name for name in names if name.lower().endswith(_TABLE_SUFFIXES)] or names
    if holding:
        header = re.compile(rf'(?im)(^|[,;\t"\xbf]){holding}["\s]*($|[,;\t])'.encode())
        tops = {name: archive.open(name).read(_HEADER_BYTES) for name in names}
        names = [name for name in names if header.search(tops[name])] or names
    is_sheet = len(names) == 1 and names[0].lower().endswith(".xlsx")
    name = choose_part(path, names, None if is_sheet else member, option)
    return archive.open(name).read(MAX_BYTES + 1)


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise cosim.InputError(
            f"{path} holds more than the limit of {MAX_BYTES / 1e6:.0f} MB. "
            "Keep only the part that the run needs"
        )
