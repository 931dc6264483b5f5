"""One index over several nodes: a partition is a shard, and a consumer group assigns them.

Every node answers for the whole topic, by asking each partition's one owner and merging. It refuses
rather than answer in part, unless asked to. Start at `node.run_node`.
"""
