# The image's own config: one node that follows a topic. Mount another over it.
source:
  kind: kafka
  bootstrap_servers: ${KAFKA_BOOTSTRAP_SERVERS}
  topic: ${KAFKA_TOPIC:-embeddings}

index:
  metric: ${JLSTREAM_METRIC:-cosine}

store:
  path: /var/lib/jlstream/store

server:
  host: ${JLSTREAM_HOST:-0.0.0.0}
  port: ${JLSTREAM_PORT:-6333}
  api_key: ${JLSTREAM_API_KEY}
