"""The largest input that a store accepts. Past a limit, it is refused."""

MAX_INPUT_DIM = 1 << 20
MAX_ID_BYTES = 4096
MAX_PAYLOAD_DEPTH = 64
MAX_RECORD_BYTES = 32 << 20
