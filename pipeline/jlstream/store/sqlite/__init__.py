"""The database: its schema, its checked entries, and the tables of points and deletions.

In format 2, the tables hold the following. JSON that is made for a checksum is UTF-8, with no
spaces, and only the shortest escapes that JSON requires.

points
    A line for each live point: `row`, `id`, the `time` written in microseconds, and `payload` as
    JSON. An integer id from 2⁶³ on is a blob of its digits, padded to 20. `checksum` is `time`
    plus the CRC-32 of the id as JSON and then the payload, started from `row` mod 2³².
meta
    JSON by `key`: `settings` (the map, its fingerprint, the metric), their copy `spare_settings`,
    and what `status` shows. Here and in the next three tables, `checksum` is the CRC-32 of the key
    and then the value.
blobs
    The monitor's alarm, and its sample of originals if the store keeps none.
positions
    Where each `source` stands. Both are JSON. Under a name that starts with `held:`, a source
    keeps a record for later.
removals
    The rows and ids of about the last 65,536 deletions, for readers to follow. A line is a commit.
    Its key is the `total` of rows ever removed, whose digits go into the checksum.
files
    The first row and the committed length of each vector file. Their checksum, in `state`, is the
    CRC-32 of them all as an ascending JSON array of pairs.
state
    The commit's number, the count, the next row, the records written and rejected, the time of the
    last write, and the lead of the store's clock over the system's. `id_sum` adds up the points'
    CRCs as far as their ids. `checksums` holds, as JSON, those of `meta`, `blobs` and `files`, and
    the sums of the positions' and of the held records'. `checksum` is the CRC-32 of the counters
    as a JSON array, and then `checksums`.
"""
