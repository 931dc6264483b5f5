"""From a config's `projection:` section to a map."""

import logging

from jlstream.errors import OptionError
from jlstream.options import ProjectionOptions
from jlstream.projection.maps.dense import MAX_KEPT_ENTRIES, DenseMap
from jlstream.projection.planner import DEFAULT_DELTA, plan
from jlstream.projection.projection import Projection

log = logging.getLogger(__name__)


def choose(options: ProjectionOptions) -> Projection:
    """Return the map that `options` describe, with defaults for what they leave open."""
    if options.input_dim is None:
        raise OptionError("projection.input_dim", "is missing. Give the length of the vectors.")
    kind, dim = options.kind or "hadamard", options.dim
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
