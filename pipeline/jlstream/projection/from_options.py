"""From a config's `projection:` section to a map."""

import logging

from jlstream.errors import OptionError
from jlstream.options import ProjectionOptions
from jlstream.projection.maps.dense import MAX_KEPT_ENTRIES, DenseMap
from jlstream.projection.planner import DEFAULT_DELTA, plan
from jlstream.projection.projection import Projection

log = logging.getLogger(__name__)


# A code of fewer bits leaves far more rows to rescore, however short the vectors: WordNet's 384
# values need 70 a query at 384 bits, and 554 at 192. Half of input_dim has no cap: on joined token
# vectors of 1,536 and 3,072 values, it gave the quickest queries of 384, 768 and 1,536.
_LEAST_INDEX_DIM = 384


def choose(options: ProjectionOptions, *, index_only: bool = False) -> Projection:
    """Return the map that `options` describe, with defaults for what they leave open.

    A store that keeps originals has its map for the `index_only`, where a coordinate costs a bit.
    """
    if options.input_dim is None:
        raise OptionError("projection.input_dim", "is missing. Give the length of the vectors.")
    kind, dim = options.kind or "hadamard", options.dim
    if index_only and dim == "auto":
        dim = min(options.input_dim, max(_LEAST_INDEX_DIM, options.input_dim // 2))
    try:
        if options.eps is not None:
            planned = plan(options.eps, options.delta or DEFAULT_DELTA, kind, options.input_dim)
            if planned.eps > options.eps:
                raise OptionError("eps", f"is {options.eps}. {planned.warning}")
            if planned.warning:
                log.warning("%s", planned.warning)
            dim = planned.dim
        projection = Projection(kind, input_dim=options.input_dim, dim=dim, seed=options.seed)
    except OptionError as error:
        raise OptionError(f"projection.{error.key}", error.problem) from None
    entries = projection.input_dim * projection.dim
    if isinstance(projection._map, DenseMap) and entries > MAX_KEPT_ENTRIES:
        raise OptionError(  # Such a matrix would be drawn again for each batch and each query.
            "projection.kind",
            f"is {kind}, whose matrix would have {entries:,} entries; the limit is "
            f"{MAX_KEPT_ENTRIES:,}. Use hadamard, or a smaller dim.",
        )
    return projection
