"""The HTTP server: the Qdrant-compatible API, health checks, metrics and the dashboard."""
