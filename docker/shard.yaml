# The config of the three shards in compose.yaml.
source:
  kind: kafka
  bootstrap_servers: ${KAFKA_BOOTSTRAP_SERVERS}
  topic: embeddings

cluster:
  group: jlstream-shards
  node: ${JLSTREAM_NODE}
  address: ${JLSTREAM_NODE}
  allowed_hosts: [shard-1, shard-2, shard-3]

projection:
  input_dim: 256  # As sample.py sends.
  seed: ${JLSTREAM_SEED}

store:
  path: /var/lib/jlstream/store

server:
  host: 0.0.0.0
  api_key: ${JLSTREAM_API_KEY}
