"""The statuses of a node's stores as one, for its metrics and its dashboard."""

from collections.abc import Mapping, Sequence
from typing import Any

from jlstream.cluster.shards.settings import ShardSettings
from jlstream.monitor.recall import Recall
from jlstream.projection import kernel_name
from jlstream.sources.meter import SourceMetrics

_SUMMED = ("count", "segments", "index_bytes", "disk_bytes")
_LATEST_REJECTED = 20


def merged_status(
    settings: ShardSettings, stores: Sequence[Mapping[str, Any]], source: SourceMetrics
) -> dict[str, Any]:
    """Return what the server reads of a status. A node may have no store at all."""
    projection = settings.projection
    rejected = [record for store in stores for record in store["latest_rejected"]]
    recalls = [store["recall"] for store in stores if store["recall"]]
    bands = [store["bands"] for store in stores if store["bands"]]
    shares = [recall["value"] for recall in recalls for _ in range(recall["queries"])]
    # Samples of pairs do not add up. The fullest store stands for the others, unless one alarms.
    distortions = [store["distortion"] for store in sorted(stores, key=lambda one: -one["count"])]
    telling = sorted(filter(None, distortions), key=lambda report: report["alarm"] is None)
    return {
        **vars(settings.shape),
        **{name: sum(store[name] for store in stores) for name in _SUMMED},
        "kind": projection.kind,
        "dim": projection.dim,
        "kernel": kernel_name(),
        "indexed_fields": settings.index.indexed_fields or (),
        "payload_schema": {},
        "metadata": {},
        "target_recall": stores[0]["target_recall"] if stores else settings.index.target_recall,
        "written": source.records,  # A sum over the stores would fall when one moves.
        "rejected": source.rejected,
        "latest_rejected": sorted(rejected, key=lambda one: one["time"])[-_LATEST_REJECTED:],
        "recall": Recall.of(shares, recalls[0]["k"]).as_dict() if shares else None,
        "bands": max(bands, key=lambda band: band["outside"], default=None),
        "distortion": telling[0] if telling else None,
    }
