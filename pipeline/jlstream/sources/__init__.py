"""Kafka, files and standard input as one stream of chunks, and the commit of each to a store.

A chunk is a decoded batch with the positions just after it. `writer.ChunkWriter` makes both
durable in one commit, so a restart neither loses a record nor applies one twice. A chunk goes from
a `*_source`, through `child_process` if it is Kafka's, to `prefetch` and then `writer`.
"""
