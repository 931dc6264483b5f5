"""`jlstream status`: describe a store, which a writer may be using."""

import argparse
import json
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from jlstream.cli.flags import add_store
from jlstream.kafka.gaps import OffsetGap
from jlstream.text import byte_size, counted, one_line, print_fields

_LabelledLines = Iterator[tuple[str, str]]

_LATEST = 5


def configure(parser: argparse.ArgumentParser) -> None:
    add_store(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object, with more")
    parser.add_argument(
        "--check", action="store_true", help="read the whole store, and report only its damage"
    )


def run(arguments: argparse.Namespace) -> int:
    from jlstream.cluster.shards.folder import is_node
    from jlstream.store import read_status

    if arguments.check:
        return _check(arguments.store, as_json=arguments.json)
    if is_node(arguments.store):
        _print_node(arguments.store, as_json=arguments.json)
        return 0
    status = read_status(arguments.store)
    if arguments.json:
        print(json.dumps(status))
    else:
        use = "in use by a writer" if status["running"] else "no writer"
        heading = "store", f"{arguments.store} ({use})"
        print_fields([heading, *_contents(status), *_quality(status), *_stream(status)])
    return 0


def describe_ratios(ratios: Mapping[str, Any], eps: float) -> str:
    """Put the monitor's summary of some pairs in a line."""
    if not ratios["pairs"]:
        return "no pairs sampled yet"
    low, high = (ratios["quantiles"][level] for level in ("0.01", "0.99"))
    return (
        f"{ratios['outside']:.2%} of {counted(ratios['pairs'], 'pair')} outside 1±{eps:g}; "
        f"98% of squared distances scaled by {low:.2f} to {high:.2f}"
    )


def _check(folder: Path, *, as_json: bool) -> int:
    """Print the damage in a store, or in each of a node's. Return 1 if there is any."""
    from jlstream.cluster.shards.folder import is_node, partition_path, stored_partitions
    from jlstream.store.disk import WAY_ON
    from jlstream.store.maintenance.survey import find_damage

    stores = [folder]
    if is_node(folder):
        stores = [partition_path(folder, number) for number in stored_partitions(folder)]
    damage = {str(store): find_damage(store) for store in stores}
    if as_json:
        print(json.dumps({"damage": damage}))
    else:
        for store, found in damage.items():
            print(f"{one_line(store)} is {'damaged:' if found else 'sound.'}")
            if found:
                print(*(f"  {one_line(finding)}" for finding in found), WAY_ON, sep="\n")
    return int(any(damage.values()))


def _print_node(folder: Path, *, as_json: bool) -> None:
    """Print a line for each partition on this node's disk."""
    from jlstream.cluster.shards.folder import node_status

    status = node_status(folder)
    if as_json:
        print(json.dumps(status))
        return
    fields = [
        ("store", f"{folder} (a shard node, {'running' if status['running'] else 'stopped'})"),
        ("node", "{node} at {address}, in the group {group}, on {topic}".format_map(status)),
        ("points", f"{status['count']:,} on this node, {byte_size(status['disk_bytes'])} on disk"),
        ("rejected", f"{status['rejected']:,}"),
    ]
    for number, store in status["partitions"].items():
        signs = [counted(store["count"], "point"), store["state"]]
        signs += ["GAP"] if store["notes"].get("gaps") else []
        signs += ["ALARM"] if (store["distortion"] or {}).get("alarm") else []
        fields.append((f"partition-{number}", ", ".join(signs)))
    print_fields(fields)
    if status["partitions"]:
        print("For more on a partition, give its folder to --store.")


def _contents(status: Mapping[str, Any]) -> _LabelledLines:
    yield "points", f"{status['count']:,}"
    yield "metric", status["metric"]
    yield "map", "{kind} {input_dim} -> {dim}, fingerprint {fingerprint}".format_map(status)
    yield "kernel", status["kernel"]
    if status["search_path"]:
        yield "index", f"{counted(status['segments'], 'list')}; {status['search_path']}"
    if not status["keep_originals"]:
        yield "scores", "estimates, since the original vectors are not kept"
    if status["indexed_fields"]:
        yield "indexed", ", ".join(status["indexed_fields"])
    index, disk = byte_size(status["index_bytes"]), byte_size(status["disk_bytes"])
    yield "size", f"{index} of index in memory, {disk} on disk"


def _quality(status: Mapping[str, Any]) -> _LabelledLines:
    if recall := status["recall"]:
        figures = "{value:.3f} of the top {k} (95%: {low:.3f} to {high:.3f})".format_map(recall)
        yield "recall", f"{figures}, queries sampled: {recall['queries']}"
    if bands := status["bands"]:
        outside = "{outside:.2%} of {rows:,} exact distances outside their estimates' bands"
        yield "bands", (outside + "; {expected_outside:.2%} expected").format_map(bands)
    if not (distortion := status["distortion"]):
        return
    yield "distortion", describe_ratios(distortion, distortion["eps"])
    if distortion["recent"]["pairs"]:
        yield "  recent", describe_ratios(distortion["recent"], distortion["eps"])
    law = "{expected_outside:.2%} outside, by the {law} law (a {law_status} for this map)"
    yield "  expected", law.format_map(distortion)
    if distortion["warning"]:
        yield "warning", distortion["warning"]
    if alarm := distortion["alarm"]:
        yield "ALARM", f"{_when(alarm['time'])}: {alarm['finding']}"
        yield "  cause", alarm["cause"]
        yield "  mend", alarm["mend"]


def _stream(status: Mapping[str, Any]) -> _LabelledLines:
    notes = status["notes"]
    if (source := notes.get("source")) and status["running"]:
        lag = "" if source["lag"] is None else f", lag {source['lag']:,}"
        yield "source", source["problem"] or source["state"] + lag
    for gap in (OffsetGap(**noted) for noted in notes.get("gaps", ())):
        yield "GAP", f"{_when(gap.time)}: {gap.topic}[{gap.partition}] {gap.finding}"
    yield "rejected", f"{status['rejected']:,}"
    latest = sorted(status["latest_rejected"], key=lambda record: record["time"])[-_LATEST:]
    for record in latest:
        yield "", f"{_when(record['time'])}: {record['place']}: {record['cause']}"


def _when(seconds: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S %Z", time.localtime(seconds))
