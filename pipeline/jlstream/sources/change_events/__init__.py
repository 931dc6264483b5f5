"""What change events need beyond decoding: earlier rows, and an order for truncates."""
