# Index what another program prints, and search it meanwhile:
#   ./embed | jlstream run configs/stdin.yaml
source:
  kind: stdin
  format: jsonl

store:
  path: ${JLSTREAM_STORE:-./data}

server:
  port: ${JLSTREAM_PORT:-6333}
