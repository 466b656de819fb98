"""From bytes to text with plain line ends."""

import codecs
import re

from ilap_torch.core.errors import InputError
from ilap_torch.data.tables._options import ReadOptions

# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Under surrogateescape, each byte that is not UTF-8 becomes one of these characters.
_STRAY = re.compile("[\udc80-\udcff]")
# Western text has no long runs of accented letters, nor the bytes that are unused or rare in Windows-1252.
_NOT_WESTERN = re.compile("[\udc80-\udcff]{3}|[\udc81\udc83\udc86-\udc89\udc8d\udc8f\udc90\udc98\udc9d]")


def decode(source: str, content: bytes, options: ReadOptions, notes: list[str]) -> str:
    wide = next((name for mark, name in _MARKS.items() if content.startswith(mark)), _unmarked_width(content))
    if wide:
        text = _strictly(source, content, wide, options, notes)
    else:
        try:
            text = content.decode()
        except UnicodeDecodeError:
            if options.encoding:
                text = _strictly(source, content, options.encoding, options, notes)
            else:
                text = _western(source, content, options, notes)
    # Files that were joined have marks in the middle, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{source}, line {line}: binary data, not a table. Export it as CSV, Parquet or xlsx.")
    return text


def _unmarked_width(content: bytes) -> str | None:
    """UTF-16 without a mark shows as a zero in every other byte."""
    head = content[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _strictly(source: str, content: bytes, encoding: str, options: ReadOptions, notes: list[str]) -> str:
    notes.append(f"encoding {encoding}")
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"{source}, line {line}: not valid {encoding}. Check {options.spell('encoding')}, or save as UTF-8."
        ) from None


def _western(source: str, content: bytes, options: ReadOptions, notes: list[str]) -> str:
    """Windows-1252 for the bytes that are not UTF-8, since logs are often appended to by several programs."""
    text = content.decode(errors="surrogateescape")
    if b"\0" in content:
        return text
    if foreign := _NOT_WESTERN.search(text):
        line = text.count("\n", 0, foreign.start()) + 1
        raise InputError(
            f"{source}, line {line}: the text is neither UTF-8 nor Western European. "
            f"Name its encoding with {options.spell('encoding')}, such as cp1251 or shift_jis."
        )
    notes.append(f"not UTF-8, so read as Windows-1252; {options.spell('encoding')} overrides that")
    return _STRAY.sub(lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252"), text)
