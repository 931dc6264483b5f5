"""Messages that name their schema: Avro, Protobuf and JSON Schema, and the registry of those."""
