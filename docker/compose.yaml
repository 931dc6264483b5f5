# Kafka, a sample producer and jlstream on 127.0.0.1:6333:
#
#   export JLSTREAM_API_KEY=$(openssl rand -hex 16)
#   docker compose -f docker/compose.yaml up --build
#
# With three shards too, on ports 6334 to 6336. Keep the seed for as long as their volumes:
#
#   export JLSTREAM_SEED=0x$(openssl rand -hex 8)
#   docker compose -f docker/compose.yaml --profile shards up --build
name: jlstream

x-jlstream: &jlstream
  build:
    context: ..
    dockerfile: docker/Dockerfile
  depends_on:
    topic:
      condition: service_completed_successfully
  restart: unless-stopped
  stop_grace_period: 30s
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-environment: &environment
  KAFKA_BOOTSTRAP_SERVERS: kafka:9092
  JLSTREAM_API_KEY: ${JLSTREAM_API_KEY:?Set it to a secret of your own}
  JLSTREAM_SEED: ${JLSTREAM_SEED:-} # Only the shards need it, and they say so.

services:
  kafka:
    image: apache/kafka:4.4.0
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes: ["kafka:/var/lib/kafka/data"]
    restart: unless-stopped
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:9092", --list]
      interval: 15s
      timeout: 15s
      start_period: 1m

  # Compacted, so that a shard can always be rebuilt from it.
  topic:
    image: apache/kafka:4.4.0
    command: >-
      /opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:9092 --create --if-not-exists
      --topic embeddings --partitions 6 --config cleanup.policy=compact
    depends_on:
      kafka:
        condition: service_healthy

  producer:
    <<: *jlstream
    entrypoint: [sh, -c]
    command:
      - python /sample.py | jlstream produce - --bootstrap-servers kafka:9092 --topic embeddings --rate 200
    init: true
    volumes: ["./sample.py:/sample.py:ro"]
    healthcheck:
      disable: true

  jlstream:
    <<: *jlstream
    environment: *environment
    ports: ["127.0.0.1:6333:6333"]
    volumes: ["store:/var/lib/jlstream"]

  shard-1:
    <<: *jlstream
    profiles: [shards]
    environment:
      <<: *environment
      JLSTREAM_NODE: shard-1
    ports: ["127.0.0.1:6334:6333"]
    volumes: ["shard-1:/var/lib/jlstream", "./shard.yaml:/etc/jlstream/jlstream.yaml:ro"]

  shard-2:
    <<: *jlstream
    profiles: [shards]
    environment:
      <<: *environment
      JLSTREAM_NODE: shard-2
    ports: ["127.0.0.1:6335:6333"]
    volumes: ["shard-2:/var/lib/jlstream", "./shard.yaml:/etc/jlstream/jlstream.yaml:ro"]

  shard-3:
    <<: *jlstream
    profiles: [shards]
    environment:
      <<: *environment
      JLSTREAM_NODE: shard-3
    ports: ["127.0.0.1:6336:6333"]
    volumes: ["shard-3:/var/lib/jlstream", "./shard.yaml:/etc/jlstream/jlstream.yaml:ro"]

volumes:
  kafka:
  store:
  shard-1:
  shard-2:
  shard-3:
