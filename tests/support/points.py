"""Test vectors, and slow, obvious search to compare with."""

import numpy as np

METRICS = ["cosine", "l2", "dot"]


def clustered(count, width=96, seed=0):
    """Return vectors near a few planes, as embeddings are. The planes do not depend on `seed`."""
    shape, random = np.random.default_rng(width), np.random.default_rng(seed)
    centres, basis = shape.standard_normal((20, width)), shape.standard_normal((12, width))
    spread = random.standard_normal((count, 12)) @ basis / 4
    noise = random.standard_normal((count, width)) / 10
    return (centres[random.integers(20, size=count)] + spread + noise).astype(np.float32)


def scores(vectors, query, metric):
    vectors, query = np.asarray(vectors, np.float64), np.asarray(query, np.float64)
    if metric == "l2":
        return np.linalg.norm(vectors - query, axis=1)
    products = (vectors * query).sum(axis=1)
    if metric == "dot":
        return products
    return products / np.linalg.norm(vectors, axis=1) / np.linalg.norm(query)


def recall(collection, vectors, queries, *, among=None, where=None, k=10):
    """Return the share of the true k nearest that are found, where ids are row numbers.

    It also checks that hits are distinct, allowed, in order and exactly scored.
    """
    among = np.arange(len(vectors)) if among is None else np.asarray(among)
    sign, found = (1 if collection.metric == "l2" else -1), 0
    pool, wanted = vectors[among].astype(np.float64), min(k, len(among))
    for query in queries:
        hits = collection.search(query, k, where)
        ids, got = [hit.id for hit in hits], np.array([hit.score for hit in hits])
        assert len(set(ids)) == len(hits) == wanted
        assert np.isin(ids, among).all()
        assert (np.diff(sign * got) >= 0).all()
        exact = scores(vectors[ids], query, collection.metric)
        np.testing.assert_allclose(got, exact, rtol=1e-9)
        bound = np.partition(sign * scores(pool, query, collection.metric), wanted - 1)[wanted - 1]
        found += np.count_nonzero(sign * exact <= bound + 1e-13 * abs(bound))
    return found / (wanted * len(queries))


def floor(queries, target=0.99):
    """Return the target less three standard errors, were a query's misses to come in pairs."""
    return target - 3 * np.sqrt(2 * (1 - target) / (10 * len(queries)))


def fill(collection, vectors, payloads=None, step=1000):
    for start in range(0, len(vectors), step):
        part = slice(start, start + step)
        collection.upsert(range(len(vectors))[part], vectors[part], payloads and payloads[part])


def work(collection, queries, k=10):
    """Return the mean number of rows that a search scans, and that it rescores."""
    state, index = collection._engine._snapshots.latest
    *_, scanned, rescored = index.search(state.table, queries, k, collection._engine._reader.misses)
    return scanned / len(queries), rescored / len(queries)


def check_lists(index):
    """Check that each live row is in just one place, and that the directory fits the lists."""
    rows = [index.uncoded]
    if index.coded:
        lists = index.coded.lists
        rows += [lists.rows(number) for number in lists.in_use]
        assert index.coded.directory.rows(0).tolist() == list(range(len(lists.entries)))
    rows = np.concatenate(rows)
    assert np.array_equal(np.sort(rows[index.live.contains(rows)]), index.live.rows())
    return len(rows)


def index_of(collection):
    return collection._engine._snapshots.latest.index
