"""Seeds for the solvers' own draws."""

import hashlib
import secrets
from numbers import Integral

from jlstream.errors import InputError


def seed_or_fresh(seed: object) -> int:
    """Return `seed` once checked, or one from the operating system for None."""
    if seed is None:
        return secrets.randbits(64)
    if not isinstance(seed, Integral):
        raise InputError(f"seed is a {type(seed).__name__}. Use an integer from 0 to 2^64 - 1.")
    if not 0 <= int(seed) < 1 << 64:
        raise InputError("seed is out of range. Use an integer from 0 to 2^64 - 1.")
    return int(seed)


def derive(seed: int, label: str) -> int:
    """Return an independent seed for each label. Saved sketches depend on this for good."""
    message = seed.to_bytes(8, "little") + label.encode(errors="surrogatepass")
    return int.from_bytes(hashlib.sha256(message).digest()[:8], "little")
