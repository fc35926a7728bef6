"""Open users' files: check their size and compression, and decode their text."""

import re
import stat
import zipfile
from pathlib import Path

import chardet

from rvsim.errors import InputError, refuse

_MB = 1_000_000
_UNPACKED_LIMIT_MB = 500
_MEMBER_LIMIT = 10_000
# Tables pack about ten to one, and constant ones a hundred to one. Bombs reach a thousand.
_RATIO_LIMIT = 200
_PADDING = "\x00\x1a"  # NUL, and the end mark of DOS
_MARKED = ("utf-8-sig", "utf-16", "utf-32")  # chardet's names for text with a byte-order mark
_ENCODINGS = (
    "utf-8", *_MARKED, "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be",
    "cp1250", "cp1251", "cp1252", "cp1253", "cp1254", "cp932", "cp949", "gb18030",
)  # fmt: skip
# Whole words and numbers in ASCII. They say nothing of the code page, and drown the few that do.
_ASCII_WORDS = re.compile(rb"(?<![^\t-?])[\t-~]*(?:[\t-?]|\Z)")


def read_bytes(path: Path | str, limit_mb: float) -> bytes:
    """Return the content of a regular file of at most `limit_mb` megabytes."""
    limit = int(limit_mb * _MB)
    size = _size(path)
    if size <= limit:
        try:
            with open(path, "rb") as file:
                data = file.read(size + 1)
                if len(data) > size:  # it is still growing, or does not know its size
                    data += file.read(limit - size)
        except OSError as error:
            raise _unreadable(path, error) from None
        if (size := len(data)) <= limit:
            return data
    raise refuse(path, "", f"the file has {size / _MB:,.1f} MB; the limit is {limit_mb:g} MB")


def read_text(path: Path | str, limit_mb: float, encoding: str | None = None) -> str:
    """Return the file's text in any encoding, with no byte-order mark and `\\n` line ends."""
    return decode(path, read_bytes(path, limit_mb), encoding)[0]


def decode(path: Path | str, data: bytes, encoding: str | None = None) -> tuple[str, str | None]:
    """Return the text, and the code page if it was guessed. A byte-order mark always wins."""
    body = data.rstrip(_PADDING.encode())
    sample = data if b"\0" in body else _ASCII_WORDS.sub(b"", body)  # a cut would misalign UTF-16
    found = chardet.detect(sample, include_encodings=_ENCODINGS, compat_names=False)["encoding"]
    if (chosen := found if found in _MARKED else encoding or found) is None:
        raise refuse(path, "", "this is not a text file")
    try:
        text = data.decode(chosen)
    except LookupError:
        cause = f"{chosen!r} is not an encoding; try utf-8, cp1252, gbk or shift_jis"
        raise refuse(path, "encoding", cause) from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        cause = f"this is not {chosen} text; save the file as UTF-8"
        raise refuse(path, f"line {line}", cause) from None
    text = text.lstrip("\ufeff").rstrip(_PADDING)
    if "\x00" in text:
        raise refuse(path, "", "this is not a text file")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text, None if encoding or chosen.startswith("utf") else chosen


def check_zip(path: Path | str, limit_mb: float = _UNPACKED_LIMIT_MB) -> None:
    """Refuse a damaged archive or a zip bomb, unpacking nothing.

    The stated sizes can be trusted, because `zipfile` never unpacks more than they say.
    """
    packed = _size(path)
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
    except OSError as error:
        raise _unreadable(path, error) from None
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        raise refuse(path, "", "this is not a whole workbook or zip file; save it again") from None
    unpacked = sum(member.file_size for member in members)
    limit = min(limit_mb * _MB, max(_RATIO_LIMIT * packed, 10 * _MB))
    if unpacked > limit:
        cause = f"it unpacks to {unpacked / _MB:,.0f} MB; the limit for a file of its size is"
        raise refuse(path, "", f"{cause} {limit / _MB:,.0f} MB")
    if len(members) > _MEMBER_LIMIT:
        raise refuse(path, "", f"it holds {len(members):,} files; the limit is {_MEMBER_LIMIT:,}")
    for member in members:
        if member.flag_bits & 1:
            raise refuse(path, "", "it is protected by a password; save it without one")
        # The other methods unpack a whole block at once, whatever size is stated.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise refuse(path, "", "it is not packed in the ordinary way (deflate); unpack it")


def _size(path: Path | str) -> int:
    try:
        found = Path(path).stat()
    except (OSError, ValueError) as error:
        raise _unreadable(path, error) from None
    if not stat.S_ISREG(found.st_mode):
        kind = "a folder" if stat.S_ISDIR(found.st_mode) else "a device or a pipe"
        raise refuse(path, "", f"this is {kind}; name an ordinary file")
    return found.st_size


def _unreadable(path: Path | str, error: Exception) -> InputError:
    if isinstance(error, FileNotFoundError):
        return refuse(path, "", "no such file")
    return refuse(path, "", f"cannot be read: {getattr(error, 'strerror', None) or error}")
