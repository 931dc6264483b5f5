"""The other nodes: which owns each partition, and how to ask it without waiting on the dead."""
