"""Qdrant's REST API over any `CollectionBackend`, with health checks, metrics and a dashboard.

One event loop admits and routes requests, and never touches the backend: that is left to bounded
pools of threads. Start at `serving.serve`, then `app` and `routes`.
"""
