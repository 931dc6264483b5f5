"""The inner loops: the C extension where it was built, and else its NumPy fallback."""

import logging
from collections.abc import Callable
from functools import partial

from jlstream.projection import numpy_fallback

sparse: Callable[..., None]

try:
    from jlstream.projection.native import _kernel
except ImportError:
    logging.getLogger(__name__).warning(
        "jlstream was installed without a C compiler, so its slower NumPy fallback is in use. "
        "The results are the same. For speed, install a compiler, then jlstream again."
    )
    _NAME = "numpy"
    hadamard = numpy_fallback.hadamard
    hadamard_adjoint = numpy_fallback.hadamard_adjoint
    sparse = numpy_fallback.sparse
else:
    _NAME = _kernel.paths()[0]
    hadamard = partial(_kernel.hadamard, 0)
    hadamard_adjoint = partial(_kernel.hadamard_adjoint, 0)
    sparse = _kernel.sparse


def kernel_name() -> str:
    """Return the code in use: "avx512", "avx2", "neon", "portable" or "numpy"."""
    return _NAME
