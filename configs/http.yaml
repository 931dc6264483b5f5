# No source: points are written over HTTP, for instance by qdrant-client on http://127.0.0.1:6330.
projection:
  input_dim: ${JLSTREAM_INPUT_DIM:-768}

index:
  metric: cosine
  indexed_fields: [category]  # Payload keys that filters use often.

store:
  path: ${JLSTREAM_STORE:-./data-http}

server:
  port: ${JLSTREAM_PORT:-6330}
  collection: embeddings
