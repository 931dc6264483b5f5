# Follow a PostgreSQL table through Debezium, and answer searches on http://127.0.0.1:6332.
# docs/postgres.md sets up the table and the connector.
source:
  kind: kafka
  bootstrap_servers: ${KAFKA_BOOTSTRAP_SERVERS:-127.0.0.1:9092}
  topic: ${KAFKA_TOPIC:-shop.public.items}  # The connector's topic.prefix, the schema, the table.
  vector_field: embedding
  payload_field: .  # All other columns. The primary key is the id.

index:
  metric: cosine

store:
  path: ${JLSTREAM_STORE:-./data-postgres}

server:
  port: ${JLSTREAM_PORT:-6332}
  collection: items
