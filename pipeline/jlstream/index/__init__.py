"""The search index: a cache of 4-bit codes over the store, rescored on the stored vectors."""
