"""`jlstream status` on the folder of a shard node."""

import json
from pathlib import Path

from jlstream.cli.text import byte_size, counted, print_fields
from jlstream.cluster.folder import node_status


def print_node(folder: Path, *, as_json: bool) -> None:
    """Print a line for each partition on this node's disk."""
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
