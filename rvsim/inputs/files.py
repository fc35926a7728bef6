"""Open users' files: check their size and compression, and detect their encoding."""

import codecs
import re
import stat
import zipfile
from pathlib import Path

from rvsim.errors import InputError, refuse

_MB = 1_000_000
_UNPACKED_LIMIT_MB = 500
_MEMBER_LIMIT = 10_000
# Tables pack about ten to one, and constant ones a hundred to one. Bombs reach a thousand.
_RATIO_LIMIT = 200
_MARKS = (  # UTF-32 first: its little-endian mark starts with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_SAMPLE_BYTES = 65_536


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
    known = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    known = known or _unmarked_unicode(data)
    chosen = known or _code_page(data)
    try:
        text = data.decode(chosen)
    except LookupError:
        cause = f"{chosen!r} is not an encoding; try utf-8, cp1252, gbk or shift_jis"
        raise refuse(path, "encoding", cause) from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        cause = f"this is not {chosen} text; save the file as UTF-8"
        raise refuse(path, f"line {line}", cause) from None
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")  # padding, and the end mark of DOS
    if "\x00" in text:
        raise refuse(path, "", "this is not a text file")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text, None if known else chosen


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


def _unmarked_unicode(data: bytes) -> str | None:
    even, odd = (data[start:_SAMPLE_BYTES:2].count(0) for start in (0, 1))
    if abs(even - odd) > min(len(data), _SAMPLE_BYTES) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8" if data.isascii() or _fits(data, "utf-8") else None


def _code_page(data: bytes) -> str:
    """Guess a legacy encoding: Western accents stand alone, and other scripts come in runs."""
    first = re.search(rb"[\x80-\xff]", data)
    head = data[max(first.start() - 1, 0) if first else 0 :][:_SAMPLE_BYTES]
    high = re.sub(rb"[\x00-\x7f]+", b"", head)
    western = (
        rb"(?<![\x80-\xff])[\x80\x84-\xff](?![\x80-\xff])|(?<=[a-zA-Z])[\xc0-\xff]{2}(?=[a-z])"
    )
    if 2 * sum(map(len, re.findall(western, head))) < len(high):
        if min(high) >= 0xA8 and sum(byte >= 0xE0 for byte in high) > 0.7 * len(high):
            return "cp1251"  # small Cyrillic letters; as Chinese they would be rare characters
        # The narrow ones first: nearly any pair of bytes is GB 18030.
        for name in ("gb2312", "cp932", "gb18030"):
            if _fits(data, name) and not _half_width_kana(data, name):
                return name
    return "cp1252" if _fits(data, "cp1252") else "latin-1"


def _half_width_kana(data: bytes, encoding: str) -> bool:
    """Whether the text has many half-width kana, as Chinese or Russian read as Japanese has."""
    text = data[:_SAMPLE_BYTES].decode(encoding, "ignore")
    odd = len(re.findall("[\uff61-\uff9f\ue000-\uf8ff]", text))
    return 4 * odd > len(re.findall(r"[^\x00-\x7f]", text))


def _fits(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True
