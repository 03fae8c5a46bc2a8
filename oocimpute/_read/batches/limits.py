"""Sizes that bound the readers' memory. Read at call time, so that tests can shrink them."""

CHUNK_BYTES = 2 << 20
CHUNK_LINES = 250_000
SAMPLE_BYTES = 64 << 10
LEAST_SHARE_BYTES = 4 << 20  # of a source that several processes read
BATCH_ENTRIES = 500_000
BATCH_TEXT_BYTES = 32 << 20

MAX_LINE_BYTES = 8 << 20
MAX_BLANK_TAIL_BYTES = 32 << 20
MAX_FIELDS = 1_000_000
MAX_ID_BYTES = 4096
MAX_CELL_BYTES = 1 << 20
MAX_JSON_DEPTH = 100
MAX_DECLARED_SIDE = 2**31 - 1
