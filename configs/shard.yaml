# One node of a sharded index. Start each with its own JLSTREAM_NODE, store and port.
source:
  kind: kafka
  bootstrap_servers: ${KAFKA_BOOTSTRAP_SERVERS:-127.0.0.1:9092}
  topic: ${KAFKA_TOPIC:-embeddings}  # Keyed by id, and compacted or kept for good.

cluster:
  group: ${KAFKA_GROUP:-jlstream-shards}  # Another group is a replica.
  node: ${JLSTREAM_NODE}

projection:
  input_dim: ${JLSTREAM_INPUT_DIM:-768}
  seed: ${JLSTREAM_SEED}  # The same for every node. Keep it secret.

index:
  metric: cosine

store:
  path: ${JLSTREAM_STORE:-./data-shard}

server:
  port: ${JLSTREAM_PORT:-6340}
  collection: embeddings
