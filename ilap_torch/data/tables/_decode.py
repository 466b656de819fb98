"""From bytes to text with plain line ends."""

import codecs
import re
from collections.abc import Container

from ilap_torch.core.errors import InputError
from ilap_torch.data.tables._options import Question, ReadOptions

# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Under surrogateescape, each byte that is not UTF-8 becomes one of these characters.
_STRAY = re.compile("[\udc80-\udcff]")
# Western text has no long runs of accented letters, no signs inside words, and none of Windows-1252's unused bytes.
_NOT_WESTERN = re.compile(
    "[\udc80-\udcff]{3}|[\udc81\udc83\udc86-\udc89\udc8d\udc8f\udc90\udc98\udc9d]"
    "|[A-Za-z][\udca3\udca5\udcaf\udcb3\udcb9\udcbe\udcbf][A-Za-z]|[\udca3\udcaf][a-z]{3}|[a-z]\udc9f"
)
_WORD = re.compile(rb"[A-Za-z]*[\x80-\xff][\x40-\x7b\x7d-\xff]*")
_LATIN = "cp1252", "cp1250", "cp1254", "cp1257"
_OTHER_SCRIPTS = "cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "cp949", "gb18030", "big5"
# A code page is taken if it is this much likelier than its rival, on at least so many bytes beyond ASCII.
_LEAD, _LEAST_BYTES = 2, 6


def decode(source: str, content: bytes, known: Container[str], options: ReadOptions, notes: list[str]) -> str:
    if wide := wide_encoding(content):
        text = _strictly(source, content, wide, options, notes)
    else:
        try:
            text = content.decode()
        except UnicodeDecodeError:
            if options.encoding:
                text = _strictly(source, content, options.encoding, options, notes)
            else:
                text = _guessed(source, content, known, options, notes)
    # Files that were joined have marks in the middle, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{source}, line {line}: binary data, not a table. Export it as CSV, Parquet or xlsx.")
    return text


def wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, if the content starts as such. Without a mark, UTF-16 shows as a zero in every other byte."""
    for name in (name for mark, name in _MARKS.items() if content.startswith(mark)):
        return name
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


def _guessed(source: str, content: bytes, known: Container[str], options: ReadOptions, notes: list[str]) -> str:
    """Windows-1252 is only for the bytes that are not UTF-8, since logs are often appended to by several programs."""
    text = content.decode(errors="surrogateescape")
    if b"\0" in content:
        return text
    # Digits and repeats would drown the language.
    words = b" ".join(dict.fromkeys(_WORD.findall(content[:1_000_000])))
    count, foreign = sum(byte > 127 for byte in words), _NOT_WESTERN.search(text)
    pages = _OTHER_SCRIPTS if foreign and count > len(words) / 3 else _LATIN[bool(foreign) :]
    # Only the code pages that give the most known ids are judged by their letters.
    cells = [
        cell.strip()
        for cell in set(re.split(rb'[\t\r\n",;]|(?<![\x80-\xff])[|[\]]', content[:20_000]))
        if not cell.isascii()
    ]
    hits = {page: sum(cell.decode(page, "replace") in known for cell in cells) for page in pages}
    odds = {page: _likelihood(words, page) * (hits[page] == max(hits.values())) for page in pages}
    best, *rivals = sorted(pages, key=lambda page: -odds[page])
    if (hits[best] or count >= _LEAST_BYTES) and odds[best] > _LEAD * odds[rivals[0] if foreign else "cp1252"]:
        notes.append(f"not UTF-8; {options.spell('encoding')} overrides the guess")
        return _strictly(source, content, best, options, notes)
    if foreign:
        line = text.count("\n", 0, foreign.start()) + 1
        pages, word = (
            tuple(page for page in (best, *rivals[:2]) if odds[page]),
            max(words.split(), key=len, default=b""),
        )
        shown = "".join(f" In {page} it has {word.decode(page, 'replace')!r}." for page in pages)
        raise Question(f"{source}, line {line}: the text is not UTF-8.{shown}", ({"encoding": page} for page in pages))
    notes.append(f"not UTF-8, so read as Windows-1252; {options.spell('encoding')} overrides that")
    return _STRAY.sub(lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252"), text)


def _likelihood(words: bytes, page: str) -> float:
    """In lower case, which is what chardet's models know."""
    import chardet

    try:
        lowered = words.decode(page).lower().encode(page, "ignore")
    except UnicodeDecodeError:
        return 0
    return chardet.detect(lowered, include_encodings=[page], no_match_encoding=page)["confidence"]
