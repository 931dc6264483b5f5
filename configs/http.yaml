# No source: points are written over HTTP, for instance by qdrant-client.
projection:
  input_dim: ${JLSTREAM_INPUT_DIM:-768}

index:
  metric: cosine
  indexed_fields: [category]  # Payload keys that filters use often.

store:
  path: ${JLSTREAM_STORE:-./data}

server:
  port: ${JLSTREAM_PORT:-6333}
  collection: embeddings
