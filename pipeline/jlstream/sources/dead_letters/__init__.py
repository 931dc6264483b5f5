"""Rejected records, each made durable before the position moves past it."""
