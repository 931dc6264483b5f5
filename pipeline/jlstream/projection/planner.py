"""Choose dim from eps and delta, or eps from dim."""

import math
from bisect import bisect_left
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, Literal

from jlstream.errors import OptionError
from jlstream.options import Kind
from jlstream.pickling import public_in
from jlstream.projection import bounds, validation
from jlstream.projection.bounds import Rule

if TYPE_CHECKING:
    from jlstream.projection.laws import RatioLaw

DEFAULT_EPS = 0.2
DEFAULT_DELTA = 0.01
MIN_EPS = 1e-6  # The rounding of float32 is about as large.
MIN_DELTA = 1e-100

_SUBGAUSSIAN = ("gaussian", "rademacher", "achlioptas")  # These share the Gaussian tail bounds.


@public_in("jlstream")
@dataclass(frozen=True)
class Plan:
    """A map of `dim` keeps squared distances within 1±`eps`, but for a chance of `delta`.

    The promise covers one pair, or all pairs of `points` points. It rests on `law`, which
    `status` marks as a theorem or a model for this kind. `rules` are other ways to a dim.

    If no reduction meets the request, `warning` says so, `dim` is input_dim, and `eps` is what
    can be had there. With `sparsity`, `dim` is the practical number of measurements, and `eps`
    and `delta` concern the proved sizes in `rules` alone.
    """

    kind: Kind
    input_dim: int | None
    dim: int
    eps: float
    delta: float
    points: int | None
    sparsity: int | None
    law: str
    status: Literal["theorem", "model"]
    rules: tuple[Rule, ...]
    warning: str | None

    @property
    def memory(self) -> dict[str, int]:
        """Bytes for all `points`, or for one vector: as given, projected, and as 4-bit codes."""
        each = {"projected": 4 * self.dim, "codes": (self.dim + 1) // 2}
        if self.input_dim is not None:
            each = {"originals": 4 * self.input_dim, **each}
        return {name: size * (self.points or 1) for name, size in each.items()}

    def as_dict(self) -> dict[str, Any]:
        """Return the plan, ready for JSON."""
        return {**asdict(self), "memory": self.memory}


@public_in("jlstream")
def plan(
    eps: float | None = None,
    delta: float = DEFAULT_DELTA,
    kind: Kind = "gaussian",
    input_dim: int | None = None,
    points: int | None = None,
    *,
    dim: int | None = None,
    sparsity: int | None = None,
) -> Plan:
    """Return the least dim that meets `eps` and `delta`, or, given `dim`, the least eps.

    Args:
        eps: Squared distances are to stay within 1±eps. The default is 0.2.
        delta: The chance of failing.
        kind: The map. With `input_dim`, hadamard and dct need less than the others.
        input_dim: The length of the vectors.
        points: Cover all pairs of this many points, rather than one pair.
        dim: Find eps for this dim.
        sparsity: Plan instead to recover signals that have this many non-zeros.
    """
    if dim is not None and eps is not None:
        raise OptionError("dim", f"is {dim!r}, beside eps {eps!r}. Give one to get the other.")
    eps = _at_least("eps", DEFAULT_EPS if eps is None else eps, MIN_EPS)
    request = _PlanRequest(
        validation.known_kind(kind),
        None if input_dim is None else validation.whole("input_dim", input_dim),
        _at_least("delta", delta, MIN_DELTA),
        None if points is None else validation.whole("points", points, least=2),
    )
    if sparsity is not None:
        if dim is not None or points is not None:
            raise OptionError("sparsity", f"is {sparsity!r}. It takes neither dim nor points.")
        return _recovery(request, eps, validation.reduced("sparsity", sparsity, request.input_dim))
    if dim is None:
        return _dim_for(request, eps)
    return _eps_for(request, validation.reduced("dim", dim, request.input_dim))


def _at_least(name: str, value: float, least: float) -> float:
    if validation.share(name, value) < least:
        raise OptionError(name, f"is {value!r}. Use {least:g} or more.")
    return float(value)


@dataclass(frozen=True)
class _PlanRequest:
    kind: Kind
    input_dim: int | None
    delta: float
    points: int | None

    @property
    def pair_delta(self) -> float:
        """The chance of failing that each pair may have, by the union bound."""
        return self.delta / math.comb(self.points or 2, 2)

    def law(self, dim: int, kind: Kind | None = None) -> "RatioLaw":
        from jlstream.projection.laws import law_of  # SciPy's special functions load slowly.

        return law_of(kind or self.kind, self.input_dim, dim)

    def eps_at(self, dim: int) -> float:
        return self.law(dim).eps_for(self.pair_delta)

    def least_dim(self, eps: float, kind: Kind) -> int:
        def meets(dim: int) -> bool:
            return self.law(dim, kind).outside(eps) <= self.pair_delta

        high, full = 1, self.input_dim or 0
        while not meets(high):  # An orthogonal map meets any request at input_dim.
            high = min(2 * high, full) if high < full else 2 * high
        return bisect_left(range(high), True, lo=1, key=meets)

    def textbook(self, sizes: list[bounds.PublishedBound], proved: bool) -> list[Rule]:
        return [
            Rule(name, math.ceil(size), "theorem" if proved else "model", promise)
            for name, size, promise in sizes
        ]

    def rules_at(self, eps: float) -> tuple[Rule, ...]:
        if not MIN_EPS <= eps < 1:
            return ()
        promise = f"{'all pairs' if self.points else 'one pair'}, delta {self.delta:g}"
        gaussian = self.least_dim(eps, "gaussian")
        status: Literal["theorem", "model"] = "theorem" if self.kind == "gaussian" else "model"
        exact = [Rule("chi-squared law", gaussian, status, promise)]
        if self.input_dim is not None:
            orthogonal = self.least_dim(eps, "hadamard")
            exact.append(Rule("beta law (hadamard, dct)", orthogonal, "model", promise))
        if self.points is None:
            sizes = bounds.one_pair(eps, self.delta)
        else:
            sizes = bounds.all_pairs(eps, self.delta, self.points)
        return (*exact, *self.textbook(sizes, self.kind in _SUBGAUSSIAN))

    def answer(self, dim: int, eps: float, beside: tuple[Rule, ...], warning: str | None) -> Plan:
        law = self.law(dim)
        return Plan(
            **asdict(self),
            dim=dim,
            eps=eps,
            sparsity=None,
            law=law.name,
            status=law.status,
            rules=beside,
            warning=warning,
        )


def _dim_for(request: _PlanRequest, eps: float) -> Plan:
    dim, full = request.least_dim(eps, request.kind), request.input_dim
    if full is None or dim < full:
        return request.answer(dim, eps, request.rules_at(eps), None)
    smaller = sorted({full - 1, full // 2} - {0}, reverse=True)
    offers = " and ".join(f"{request.eps_at(less):.3g} at dim {less}" for less in smaller)
    warning = (
        f"No reduction of {full} dimensions meets eps {eps:g} with delta {request.delta:g}: "
        f"{request.kind} needs dim {dim}. "
        + (f"The eps that can be had is {offers}. " if offers else "")
        + f"At dim {full}, hadamard keeps every distance exactly."
    )
    return request.answer(full, request.eps_at(full), request.rules_at(eps), warning)


def _eps_for(request: _PlanRequest, dim: int) -> Plan:
    eps = request.eps_at(dim)
    warning = f"At dim {dim}, eps is {eps:.3g}: a distance may shrink to nothing. Raise dim."
    return request.answer(dim, eps, request.rules_at(eps), warning if eps >= 1 else None)


def _recovery(request: _PlanRequest, eps: float, sparsity: int) -> Plan:
    full = request.input_dim
    if full is None:
        raise OptionError("sparsity", f"is {sparsity}, but input_dim is missing. Give both.")
    dim = bounds.practical_measurements(full, sparsity)
    beside = [Rule("practical", dim, "model", f"basis pursuit recovers {sparsity} non-zeros")]
    for order in sorted({sparsity, min(2 * sparsity, full)}):  # Recovery is proved from order 2s.
        sizes = bounds.restricted_isometry(eps, request.delta, full, order)
        beside += request.textbook(sizes, request.kind in _SUBGAUSSIAN)
    warning = f"No reduction of {full} dimensions recovers {sparsity} non-zeros."
    return Plan(
        **asdict(request),
        dim=min(dim, full),
        eps=eps,
        sparsity=sparsity,
        law="practical",
        status="model",
        rules=tuple(beside),
        warning=warning if dim >= full else None,
    )
