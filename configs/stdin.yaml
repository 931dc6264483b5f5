# Index what another program prints, and search it meanwhile on http://127.0.0.1:6331:
#   ./embed | jlstream run configs/stdin.yaml
source:
  kind: stdin
  format: jsonl

store:
  path: ${JLSTREAM_STORE:-./data-stdin}

server:
  port: ${JLSTREAM_PORT:-6331}
