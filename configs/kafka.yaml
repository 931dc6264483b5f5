# Follow a topic, and answer searches on http://127.0.0.1:6333.
source:
  kind: kafka
  bootstrap_servers: ${KAFKA_BOOTSTRAP_SERVERS:-127.0.0.1:9092}
  topic: ${KAFKA_TOPIC:-embeddings}
  format: json  # {"id": "a", "vector": [...], "payload": {...}}

projection:
  kind: hadamard
  dim: auto  # input_dim is taken from the first records.

index:
  metric: cosine

store:
  path: ${JLSTREAM_STORE:-./data-kafka}

monitor:
  eps: 0.2
  delta: 0.01

server:
  port: ${JLSTREAM_PORT:-6333}
  collection: embeddings
