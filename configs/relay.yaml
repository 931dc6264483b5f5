# Project one topic into another, exactly once. Start as many as the topic has partitions.
source:
  kind: kafka
  bootstrap_servers: ${KAFKA_BOOTSTRAP_SERVERS:-127.0.0.1:9092}
  topic: ${KAFKA_TOPIC:-embeddings}
  group: ${KAFKA_GROUP:-jlstream-relays}

projection:
  kind: hadamard
  input_dim: 768
  dim: 256
  seed: ${JLSTREAM_SEED}  # The same for every relay. Keep it secret.

sink:
  kind: kafka
  topic: ${KAFKA_SINK_TOPIC:-projected}
  format: float32

dead_letters:
  topic: ${KAFKA_REJECTED_TOPIC:-embeddings-rejected}
