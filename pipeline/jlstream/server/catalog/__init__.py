"""The collections of one server: the configured one, those in `server.data_dir`, and aliases."""
