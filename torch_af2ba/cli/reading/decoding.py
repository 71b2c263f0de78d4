"""Turn a text file's bytes into text, and say so when that takes a guess."""

import codecs
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

from torch_af2ba.cli.console import count, shorten
from torch_af2ba.cli.errors import InputError

_MARKS = {  # UTF-32's mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_PAGES = [
    *("cp1251", "cp1253", "cp1255", "cp1256", "cp874"),
    *("cp932", "gb18030", "cp949", "big5hkscs", "euc_jis_2004", "koi8_r", "cp866"),
]
CODE_PAGES = ["cp1252", "cp1250", "cp1254", "cp1257", "mac_roman", "cp850", *_OTHER_PAGES]
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
# Curly quotes and dashes, which are the same in most Windows pages.
_PUNCTUATION = re.compile(rb"(?<![\x80-\xff])[\x85\x91-\x97](?![\x80-\xff])")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")


@dataclass
class Decoded:
    text: str
    from_windows: bool = True
    guess: str | None = None
    notes: list[str] = field(default_factory=list)


def decode(path: Path, data: bytes, legacy_encoding: str | None, likely: str | None) -> Decoded:
    """Unicode is recognised. Anything else is in `legacy_encoding`, or a guess, `likely` first."""
    if legacy_encoding is not None:
        _decode_as(path, b"", legacy_encoding)
    if wide := _wide_encoding(data):
        decoded = Decoded(_decode_as(path, data, wide))
    else:
        try:
            decoded = Decoded(data.decode("utf-8-sig"), data.startswith(codecs.BOM_UTF8))
        except UnicodeDecodeError:
            if legacy_encoding is None:
                decoded = _guess(path, data, likely)
            else:
                decoded = Decoded(_decode_as(path, data, legacy_encoding))
    _refuse_binary(path, decoded.text[:4096])
    decoded.text = decoded.text.removesuffix("\x1a")  # DOS's end-of-file mark
    return decoded


def better_page(texts: Iterable[str], page: str, fits: Callable[[str], bool]) -> str | None:
    """Another code page, under which more of the `texts` that were read as `page` fit."""
    raw = [text.encode(page, "replace") for text in texts if not text.isascii()]
    best = max([page, *CODE_PAGES], key=lambda p: sum(fits(r.decode(p, "replace")) for r in raw))
    return None if best == page else best


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > max(min(len(data), 4096) / 20, 5 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode_as(path: Path, data: bytes, encoding: str) -> str:
    try:
        "a".encode(encoding)  # decoding no bytes would accept any name
        return data.decode(encoding)
    except LookupError:
        raise InputError(f"--encoding {encoding} is not known; try cp1252, cp1251 or gbk") from None
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not valid {encoding} at byte {error.start:,}") from None


def _guess(path: Path, data: bytes, likely: str | None) -> Decoded:
    _refuse_binary(path, data[:4096].decode("latin-1"))
    text = data.decode("utf-8-sig", "surrogateescape")
    strays = len(data.removeprefix(codecs.BOM_UTF8)) - len(text.encode("utf-8", "ignore"))
    if len(text) - len(text.encode("ascii", "ignore")) >= 2 * strays:
        # Mostly valid UTF-8, so a few cells were pasted in from elsewhere.
        text = _STRAY_BYTE.sub(
            lambda m: bytes([ord(m[0]) & 0xFF]).decode("cp1252", "replace"), text
        )
        return Decoded(text, notes=[f"is UTF-8 but for {count(strays, 'byte')}, read as cp1252"])

    for page in filter(None, [likely, *_likely_pages(data)]):
        try:
            text = data.decode(page)
        except UnicodeDecodeError:
            continue
        start = max(len(re.split(r"[^\x00-\x7f]", text, maxsplit=1)[0]) - 20, 0)
        example = re.search(r"\w{0,20}[^\x00-\x7f]\w*", text[start : start + 100])
        note = (
            f"is not UTF-8, and was read as {page}; if {shorten(example[0] if example else '')!r} "
            "looks wrong, name the code page with --encoding"
        )
        return Decoded(text, guess=page, notes=[note])
    raise InputError(f"{path} is not UTF-8 and its code page is unclear; name it with --encoding")


def _likely_pages(data: bytes) -> list[str]:
    import chardet

    # Digits and separators drown the evidence, so only cells with high bytes are judged.
    first = re.search(rb"[\x80-\xff]", data)
    start = max(first.start() - 100, 0) if first else 0
    cells = re.split(rb'[,;\t\r\n"]', data[start : start + 1_000_000])[:-1] or [data]
    sample = b" ".join(list(dict.fromkeys(c for c in cells if not c.isascii()))[:500])
    # Latin scripts put an accent here and there; the others spell whole words in high bytes.
    runs = re.findall(rb"[\x80-\xff]+", _PUNCTUATION.sub(b"", sample))
    lengths = [len(run) for run in runs]
    if sum(n for n in lengths if n <= 2) >= 0.7 * sum(lengths) and _reads_as_western(sample):
        return ["cp1252"]
    is_other = sum(n for n in lengths if n >= 4) > 0.7 * sum(lengths)
    best = chardet.detect(sample, include_encodings=_OTHER_PAGES if is_other else CODE_PAGES)
    page = codecs.lookup(best["encoding"] or ("cp1251" if is_other else "cp1252")).name
    if page == "cp850" and re.search("[A-Za-z][À-Þ][a-z]", sample.decode(page)):
        page = "mac_roman"  # its small letters are capitals in cp850
    # A little Chinese passes for Korean, but Korean is seldom written with Chinese characters.
    is_chinese = page == "cp949" and re.search("[\u4e00-\u9fff]", sample.decode(page, "replace"))
    return ["gb18030" if is_chinese else page, "cp1252", "mac_roman"]


def _reads_as_western(sample: bytes) -> bool:
    """Whether cp1252, by far the commonest page, gives no odd sign inside a word."""
    text = sample.decode("cp1252", "replace")
    signs = r"\ufffd|[^\W\d][¹³¥£¿¯¾¼ˆ˜‡†‰Ÿƒ§][^\W\d]|[^\W\d][¨¢·]|[a-z][ŽŠ]"
    letters = r"[ðþýÐÞÝ]|ø[íì]|ì[a-z]|õ[^e]|\bè[a-z]|æ[aeiou]|[a-z]ê\b.*æ\b"
    return re.search(f"{signs}|{letters}", text) is None


def _refuse_binary(path: Path, start: str) -> None:
    if len(_CONTROL.findall(start)) > len(start) / 20:
        raise InputError(f"{path} is not a CSV, TSV, xlsx, Parquet or JSON Lines file")
