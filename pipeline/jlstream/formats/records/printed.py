"""A vector that a program printed into text, and how to tell one from other text."""

import ast
import base64
import re
import warnings
from typing import Any

import numpy as np

from jlstream.errors import InputError
from jlstream.limits import MAX_INPUT_DIM

_BRACKETS = {"[": "]", "(": ")", "{": "}", "<": ">", '"': '"'}
# What NumPy, JAX, torch, TensorFlow, Spark, Scala, R, Julia and PostgreSQL put around a list.
_CALL = re.compile(
    r"(?:(?:np\.|numpy\.|torch\.|tf\.)?(?:array|tensor|matrix)|(?:Dense|Half)?Vector|"
    r"WrappedArray|ArraySeq|List|Float\d\d|c)(?=[(\[])|<tf\.Tensor:[^\[\]]{1,200}numpy=|(?:\[\d+:\d+\])+=",
    re.IGNORECASE,
)
_KEYWORDS = re.compile(r"(?<=\]),\s*\w+=[^\[\]]{1,200}$")
_SCALAR = re.compile(r"(?:np\.\w{1,10}|tensor|Decimal)\(([^(),]{1,60})(?:,[^()]{1,60})?\)")
_DECIMAL_COMMA = re.compile(r"\s*[-+−]?\d+,\d+(?:e[-+]?\d+)?\s*", re.IGNORECASE)
_INNER_ARRAY = re.compile(r"array\((\[[^\[\]]*\])[^\[\]()]*\)")
_HEX = re.compile(r"(?:0x)?((?:[0-9a-fA-F]{8}){2,}+)")
_ESCAPE = re.compile(r"\\x([0-9a-fA-F]{2})")  # DuckDB escapes only what is not printable.
_LOOSE_BASE64 = re.compile(r"[\w+/\r\n-]{16,}+=?=?", re.ASCII)  # For URLs, or in MIME's lines.
_MOST_LAYERS = 6  # TensorFlow's batch of one has four.
_MAX_LITERAL_CHARACTERS = 4 * 4 * MAX_INPUT_DIM + 3  # Python prints a byte as \x00 at most.

# The fewest values and the largest one, such that random bytes pass less than 3 times in 100.
_FLOAT_TYPES: dict[str, tuple[np.dtype[Any], int, float]] = {
    "float32": (np.dtype("<f4"), 2, 1e6),
    "float64": (np.dtype("<f8"), 2, 1e6),
    "big-endian float32": (np.dtype(">f4"), 3, 1e6),
    "float16": (np.dtype("<f2"), 16, 100),
}

_LOOKED_AT = 400  # Characters or values: enough to tell, however long the cell.
_RUN = re.compile(r"(?<![\d.])(?:[\d.]++[^\w.]{1,8}+){15}\d")  # More than a date or an address has.
_FRACTION = re.compile(r"(?<![\d.])\d++\.\d++(?!\.)|(?<![\d.,])\d++,\d++(?![.,])")
_PLAIN = r"-?(?:(?:0|[1-9]\d*)(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_BARE = re.compile(rf"(?>{_PLAIN})(?:[\s,;|]++(?>{_PLAIN}))++[\s,;|]*")
_OPENING = re.compile(
    r"""(?:[\w.]{1,20}[(\[][\[({\s]*(?=[-+.\d]+(?:e[-+]?\d+)?[,\s]+[-+.\d])|[\[({][\[({\s]*)
    (?: ["']?[-+−.]{0,2}\d(?![\w]*["']\s*:\s*[^-\d\s]) | np\. | nan\b | tensor\( | Decimal\(
      | ["'](?:indices|values)["'] | ["']type["']\s*:\s*[01]\b )""",
    re.VERBOSE,
)
_CITATION = re.compile(r"\W\d+[\])]\s*\w")  # Such as "[1] Smith" or "(555) 123".
# What JavaScript, .NET, Java, R, Power Query and Python print in place of an array's values.
_OBJECT_NAME = re.compile(
    r"\[object Float\d+Array\]|System\.(?:Single|Double)\[\]|\[[FD]@\w+|<dbl \[\d+\]>|\[List\]|"
    r"<memory at |<[\w ]{1,40} sparse (?:matrix|array) "
)


def packed_bytes(text: str) -> bytes | None:
    """Return the bytes in base64, in hex or in Python's b'...', or else None."""
    if (digits := _HEX.fullmatch(text)) and float_type(packed := bytes.fromhex(digits[1])):
        return packed  # Hex is valid base64 too.
    try:
        return base64.b64decode(text, validate=True)
    except ValueError:
        pass
    try:
        if _LOOSE_BASE64.fullmatch(text):
            packed = base64.urlsafe_b64decode(f"{text}==")
            return packed if float_type(packed) else None
        if text.startswith("\\x"):
            if "\\" not in text[2:]:
                return bytes.fromhex(text[2:])
            return _ESCAPE.sub(lambda code: chr(int(code[1], 16)), text).encode("latin-1")
        if text.startswith("b'") and _LOOSE_BASE64.fullmatch(text, 2, len(text) - 1):
            return packed_bytes(text[2:-1])  # What b64encode returns.
        if text.startswith(("b'", 'b"')) and len(text) <= _MAX_LITERAL_CHARACTERS:
            with warnings.catch_warnings(action="ignore"):
                value = ast.literal_eval(text) if _is_one_literal(text) else None
            return value if isinstance(value, bytes) else None
    except (ValueError, SyntaxError):
        pass
    return None


def is_bracketed(packed: bytes) -> bool:
    """Tell bytes that hold a list as text. As float32, they would end in a value above 1e17."""
    return packed.endswith(b"]") and packed.startswith(b"[") and packed.isascii()


def _is_one_literal(text: str) -> bool:
    bare = text[2:].replace("\\\\", "").replace(f"\\{text[1]}", "")
    return bare.find(text[1]) == len(bare) - 1


def as_json(text: str) -> str:
    """Return a struct as JSON, from the way that Python or DuckDB prints it."""
    text = _INNER_ARRAY.sub(r"\1", text).replace("'", '"')
    return re.sub(r"(?<=\d)\.(?!\d)", ".0", re.sub(r"\b(?:None|NULL)\b", "null", text))


def unwrapped(text: str) -> str:
    """Take off the brackets and the type's name around one list, or around a batch of one."""
    for _ in range(_MOST_LAYERS):
        if call := _CALL.match(text):
            text = text[call.end() :].removesuffix(">")
        elif text and _BRACKETS.get(text[0]) == text[-1]:
            text = text[1:-1].strip()
            if "=" in text:
                text = _KEYWORDS.sub("", text)
        else:
            break
        if "(" in text and _SCALAR.match(text):
            return _SCALAR.sub(r"\1", text)
    return text


def split_values(text: str) -> list[str]:
    """Return the words of a list. Commas are decimal where something else parts the values."""
    text = text.replace("−", "-").replace('"', "").replace("'", "").strip()
    mark = next((mark for mark in ";|" if mark in text), None)
    if mark is None and "," in text:
        mark = ","
        if "." not in text and len(spaced := split(text.replace(", ", " "), None)) > 1:
            mark = None if all(map(_DECIMAL_COMMA.fullmatch, spaced)) else mark
            text = text if mark else " ".join(spaced)
    if mark != "," and "." not in text:
        text = text.replace(",", ".")
    return split(text.removesuffix(mark or ""), mark)


def split(text: str, separator: str | None) -> list[str]:
    """Split, within the limit on a vector's length."""
    words = text.split(separator, MAX_INPUT_DIM) if text.strip() else []
    if len(words) > MAX_INPUT_DIM:
        raise InputError(f"more values than the limit of {MAX_INPUT_DIM}")
    return words


def is_vector_text(cell: str | bytes) -> bool:
    """Tell whether a cell looks like a vector, in a form that is known or not."""
    if isinstance(cell, bytes):
        return is_bracketed(cell) or float_type(cell) is not None
    start = (cell := cell.strip())[:_LOOKED_AT]
    opens = _OPENING.match(start) and not _CITATION.match(start)
    if opens or _OBJECT_NAME.match(start) or _BARE.fullmatch(start):
        return True
    fractions = _FRACTION.findall(start)
    if _RUN.search(start) or (len(fractions) > 2 and 4 * len("".join(fractions)) > len(start)):
        return True
    return (packed := packed_bytes(cell)) is not None and is_vector_text(packed)


def float_type(packed: bytes) -> str | None:
    """Return the type by which bytes are numbers of an ordinary size, as few others are."""
    if is_bracketed(packed):
        return None
    for name, (dtype, fewest, largest) in _FLOAT_TYPES.items():
        if len(packed) % dtype.itemsize == 0 and len(packed) >= fewest * dtype.itemsize:
            with np.errstate(all="ignore"):
                sizes = np.abs(np.frombuffer(packed, dtype)[:_LOOKED_AT].astype(np.float64))
            sizes = sizes[sizes != 0]
            if len(sizes) and sizes.max() < largest and np.mean(sizes > 1e-7) > 0.9:
                return name
    return None
