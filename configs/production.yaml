# A secured broker, a dead-letter topic, and a server that other machines may call.
source:
  kind: kafka
  bootstrap_servers: ${KAFKA_BOOTSTRAP_SERVERS}
  topic: ${KAFKA_TOPIC:-embeddings}
  group: jlstream
  tls: true  # Trusts the system's authorities. For your own: {ca_file: ca.pem}
  sasl:
    mechanism: SCRAM-SHA-512
    username: ${KAFKA_USERNAME}
    password: ${KAFKA_PASSWORD}

projection:
  input_dim: 768

index:
  metric: cosine
  indexed_fields: [tenant]

store:
  path: ${JLSTREAM_STORE:-/var/lib/jlstream}

dead_letters:
  topic: embeddings-rejected

server:
  host: 0.0.0.0
  api_key: ${JLSTREAM_API_KEY}
  tls_cert: /etc/jlstream/server.pem
  tls_key: /etc/jlstream/server.key
