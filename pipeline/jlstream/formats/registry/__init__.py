"""Avro messages, and the Schema Registry that holds their schemas."""
