"""A vector that a program printed into text, and how to tell one from other text."""

import ast
import base64
import binascii
import re
import warnings

import numpy as np

from jlstream.errors import InputError
from jlstream.limits import MAX_INPUT_DIM

_BRACKETS = {"[": "]", "(": ")", "{": "}"}
# What NumPy, JAX, torch, TensorFlow, Spark, Scala, R, pgvector and PostgreSQL put around a list.
_CALL = re.compile(
    r"(?:(?:np\.|numpy\.|torch\.|tf\.)?(?:array|tensor|matrix)|(?:Dense|Half)?Vector|"
    r"WrappedArray|ArraySeq|List|c)(?=[(\[])|<tf\.Tensor:[^\[\]]{1,200}numpy=|(?:\[\d+:\d+\])+=",
    re.IGNORECASE,
)
_KEYWORDS = re.compile(r"(?<=\]),\s*\w+=[^\[\]]{1,200}$")
_SCALAR = re.compile(r"(?:np\.\w{1,10}|tensor|Decimal)\(([^(),]{1,60})(?:,[^()]{1,60})?\)")
_DECIMAL_COMMA = re.compile(r"\s*[-+−]?\d+,\d+(?:e[-+]?\d+)?\s*", re.IGNORECASE)
_INNER_ARRAY = re.compile(r"array\((\[[^\[\]]*\])[^\[\]()]*\)")
_MOST_LAYERS = 6  # TensorFlow's batch of one has four.
_MAX_LITERAL_CHARACTERS = 4 * 4 * MAX_INPUT_DIM + 3  # Python prints a byte as \x00 at most.

_LOOKED_AT = 400  # Characters or values: enough to tell, however long the cell.
_LONG_RUN = 16  # More numbers than a date and time, or an address, has.
_NUMBER = re.compile(r"[-+−]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_RUN = re.compile(rf"(?>{_NUMBER.pattern})f?(?:[^\w.]{{1,8}}?(?>{_NUMBER.pattern})f?){{2,}}")
_PLAIN = r"-?(?:(?:0|[1-9]\d*)(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_BARE = re.compile(rf"(?>{_PLAIN})(?:[\s,;|]++(?>{_PLAIN}))++[\s,;|]*")
_OPENING = re.compile(
    r"""(?:[\w.]{1,20}[(\[][\[({\s]*(?=[-+.\d]+(?:e[-+]?\d+)?[,\s]+[-+.\d])|[\[({][\[({\s]*)
    (?: ["']?[-+−.]{0,2}\d(?![\w]*["']\s*:\s*[^-\d\s]) | np\. | nan\b | tensor\( | Decimal\(
      | ["'](?:indices|values)["'] | ["']type["']\s*:\s*[01]\b )""",
    re.VERBOSE,
)
# What JavaScript, .NET, Java, R and Power Query print in place of an array's values.
_OBJECT_NAME = re.compile(
    r"\[object Float\d+Array\]|System\.(?:Single|Double)\[\]|\[[FD]@\w+|<dbl \[\d+\]>|\[List\]"
)


def packed_bytes(text: str) -> bytes | None:
    """Return the bytes in base64, in PostgreSQL's hex or in Python's b'...', or else None."""
    try:
        return base64.b64decode(text, validate=True)
    except ValueError:
        pass
    try:
        if text.startswith("\\x"):
            return binascii.unhexlify(text.replace("\\x", ""))
        if text.startswith(("b'", 'b"')) and len(text) <= _MAX_LITERAL_CHARACTERS:
            with warnings.catch_warnings(action="ignore"):
                value = ast.literal_eval(text) if _is_one_literal(text) else None
            return value if isinstance(value, bytes) else None
    except (ValueError, SyntaxError):
        pass
    return None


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
        return float_type(cell) is not None
    start = cell[:_LOOKED_AT]
    if _OPENING.match(start) or _OBJECT_NAME.fullmatch(start) or _BARE.fullmatch(start):
        return True
    for run in _RUN.findall(start):
        numbers = _NUMBER.findall(run)
        if len(numbers) >= _LONG_RUN or sum("." in number for number in numbers) >= 3:
            return 3 * len(run) > len(start) or len(numbers) >= _LONG_RUN
    return (packed := packed_bytes(cell)) is not None and float_type(packed) is not None


def float_type(packed: bytes) -> str | None:
    """Return the type by which bytes are numbers of an ordinary size, as few others are."""
    for name in ("float32", "float64"):
        dtype = np.dtype(name).newbyteorder("<")
        if len(packed) % dtype.itemsize == 0 and len(packed) >= 2 * dtype.itemsize:
            with np.errstate(all="ignore"):
                sizes = np.abs(np.frombuffer(packed, dtype)[:_LOOKED_AT].astype(np.float64))
            sizes = sizes[sizes != 0]
            if len(sizes) and sizes.max() < 1e6 and np.mean(sizes > 1e-7) > 0.9:
                return name
    return None
