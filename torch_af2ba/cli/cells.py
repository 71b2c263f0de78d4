"""Single cells: their text, and when two spellings mean the same."""

import ast
import base64
import datetime
import json
import re
import unicodedata
import warnings
from contextlib import suppress
from typing import Any

NO_VALUE = frozenset(
    ["", "?", "<na>", "#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"]
)
# These usually stand for no value, but each is somebody's class.
MAYBE_NO_VALUE = frozenset(["na", "n/a", "n.a", "nan", "nat", "null", "none", "\\n", "-", "–", "."])

# TRUE and FALSE, as people and the translations of spreadsheets write them.
YES = {"1", "true", "t", "yes", "y", "wahr", "ja", "vrai", "oui", "verdadero", "sí", "истина"}
NO = {"0", "false", "f", "no", "n", "falsch", "nein", "faux", "non", "falso", "ложь"}

_ID_WORDS = {"id", "uid", "uuid", "guid", "key"}
_JOINED_ID = re.compile(r"\w+(?:er|or|nt|ct|ion|em|le|ee|ge|se|rd|ow|oc|st)id")  # userid, not paid
_INVISIBLE = dict.fromkeys([0x00, 0xAD, 0x200B, 0x200E, 0x200F, 0xFEFF])
_PUNCTUATION = str.maketrans("‘’“”−", "''\"\"-")
_WHOLE_NUMBER = re.compile(r"\+?(-?)0*(\d+)(?:\.0+|,00?)?", re.ASCII)
_SCIENTIFIC = re.compile(r"-?\d(?:\.\d+)?e[-+]\d\d", re.ASCII)
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*(e[-+]?\d+)?", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"-?\d+,\d+", re.ASCII)


def as_text(cell: Any) -> str:
    """The cell as a text file would hold it."""
    if isinstance(cell, str):
        return cell
    if cell is None or (isinstance(cell, float) and cell != cell):
        return ""
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(cell, list | tuple | dict):
        return json.dumps(cell, ensure_ascii=False, default=as_text)
    if isinstance(cell, bytes):
        return base64.b64encode(cell).decode()
    return str(cell)


def as_structure(cell: Any) -> Any:
    """The list or record that a cell holds, also as JSON or Python text; otherwise the cell."""
    if isinstance(cell, str) and cell.lstrip().startswith(("[", "{", "(")):
        for parse in (json.loads, _python_literal):
            with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                cell = parse(cell.strip())
                break
    if isinstance(cell, list) and cell and all(type(c) is tuple and len(c) == 2 for c in cell):
        return {as_text(key): value for key, value in cell}  # a Parquet map
    return list(cell) if isinstance(cell, tuple | set) else cell


def _python_literal(text: str) -> Any:
    text = re.sub(r"\bnp\.\w+\(([^()]*)\)", r"\1", text).replace("' '", "', '")  # NumPy's
    with warnings.catch_warnings(action="ignore"):  # about escapes
        return ast.literal_eval(re.sub(r"(?<=: )nan\b", "None", text))


def encodable(text: str) -> str:
    """Spell out what UTF-8 cannot hold: half an emoji, or a file name's stray byte."""
    return text.encode("utf-8", "backslashreplace").decode()


def is_blank(cell: Any) -> bool:
    return not as_text(cell).strip()


def is_number(cell: Any) -> bool:
    return bool(_NUMBER.fullmatch(tidy(cell)))


def tidy(cell: Any) -> str:
    """The cell's text without the differences that keyboards and exports make."""
    text = as_text(cell)
    if not text.isascii() or "\0" in text:
        text = unicodedata.normalize("NFKC", text).translate(_INVISIBLE).translate(_PUNCTUATION)
    return " ".join(text.split())


def value_key(cell: Any) -> str:
    """Equal for two spellings of one category.

    >>> value_key(" Sea  Bass."), value_key(1.0), value_key("01"), value_key("1.10")
    ('sea bass', '1', '1', '1.10')
    """
    text = tidy(cell).casefold()
    if text.endswith(".") and text[-2:-1].isalnum():
        text = text[:-1]
    if _SCIENTIFIC.fullmatch(text):  # as numpy.savetxt writes whole numbers
        text = repr(float(text))
    if whole := _WHOLE_NUMBER.fullmatch(text):
        return whole[1] + whole[2]
    return text.replace(",", ".") if _DECIMAL_COMMA.fullmatch(text) else text


def is_missing(cell: Any) -> bool:
    """Whether a feature's cell holds no value. Labels have a more careful rule."""
    key = value_key(cell)
    return key in NO_VALUE or key in MAYBE_NO_VALUE


def name_key(name: Any) -> str:
    """Equal for two spellings of one column name, such as ``studyName`` and ``Study Name``."""
    return re.sub(r"[\s_]", "", tidy(name).casefold())


def name_words(name: str) -> list[str]:
    """
    >>> name_words("customerID (old)")
    ['customer', 'id', 'old']
    """
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", tidy(name)).casefold())


def is_named_id(name: str) -> bool:
    words = name_words(name) or [""]
    return words[-1] in _ID_WORDS or words[0] == "id" or bool(_JOINED_ID.fullmatch(words[-1]))
