"""What an operator sees of a server. All of it is read when asked for, and none is stored."""
