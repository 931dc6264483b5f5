"""Qdrant's operations, each a function from a decoded request to a result.

What is not supported is refused by name, and never passed over.
"""
