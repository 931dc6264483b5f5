"""What `jlstream run` assembles from a config: ingest, relay and serve, or a check of them.

Nothing here reads flags or draws on a terminal. Start at `pipeline.run_pipeline`.
"""
