"""The database: its schema, its checked entries, and the tables of points and deletions."""
