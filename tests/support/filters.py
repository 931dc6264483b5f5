"""Random payloads and filters that meet often, and a slow, obvious evaluator."""

import operator
import re

from qdrant_client.local.datetime_utils import parse

TIMES = ["2024-02-29", "2024-02-29T00:00:00.000001Z", "2024-02-29 01:00:00+01:00", "1969-12-31"]
TEXTS = ["Red fox, red hen", "hen_red", "GRÖßE 1", "fox red", "?"]
SCALARS = ["red", "blue", "", "1", "größe", True, False, None, 0, 1, 2, -3, 300, 70_000]
SCALARS += [1.0, 2.5, -0.5, 2**53 + 1, -(2**63), 2**63 - 1, *TIMES, *TEXTS]
KEYS = ["a", "b", "a.b", "a[]", "a[].b", "a[0]", "a[1].b", "b.a[]", '"c.d"', "a[][]", "missing"]
BOUNDS = [-3, -0.5, 0, 1, 1.5, 2.5, 127, 128, 300, 1e6, float(2**53), 1e30, -1e30]
COMPARE = {"gt": operator.gt, "gte": operator.ge, "lt": operator.lt, "lte": operator.le}


def random_value(random, depth=0):
    draw = random.random()
    if depth < 2 and draw < 0.12:
        return [random_payload(random, depth + 1) for _ in range(random.randrange(4))]
    if depth < 2 and draw < 0.3:
        return [random_value(random, depth + 1) for _ in range(random.randrange(4))]
    if depth < 2 and draw < 0.45:
        return random_payload(random, depth + 1)
    return random.choice(SCALARS)


def random_payload(random, depth=0):
    return {key: random_value(random, depth) for key in ("a", "b", "c.d") if random.random() < 0.8}


def _bounds(random, values, least=0):
    names = random.sample(sorted(COMPARE), random.randrange(least, 3))
    return {name: random.choice(values) for name in names}


def _random_test(random, key, local):
    draw = random.random()
    if draw < 0.2:
        return {"match": {"value": random.choice([v for v in SCALARS if isinstance(v, str | int)])}}
    if draw < 0.4:
        kind = random.choice([str, int])
        values = [value for value in SCALARS if type(value) is kind and random.random() < 0.5]
        padding = [kind(number) for number in range(1000, 1000 + random.choice([0, 30]))]
        return {"match": {random.choice(["any", "except"]): values + padding}}
    if draw < 0.55:
        text = random.choice([*TEXTS, "red", "red hen", "red red", "fox cub", "29"])
        return {"match": {random.choice(["text", "text_any", "phrase"]): text}}
    if draw < 0.7:
        return {"range": _bounds(random, BOUNDS)}
    if draw < 0.8:
        return {"range": _bounds(random, TIMES, 1)}
    if draw < 0.9 or (local and "[]" in key):
        return {"values_count": _bounds(random, range(4))}
    return {random.choice(["is_empty", "is_null"]): random.random() < 0.5}


def random_condition(random, count, depth, local):
    draw, key = random.random(), random.choice(KEYS)
    if draw < 0.65 or depth > 2:
        tests = range(1 if local else random.choice([1, 1, 2]))
        return {"key": key} | dict(_random_test(random, key, local).popitem() for _ in tests)
    if draw < 0.72:
        return {random.choice(["is_empty", "is_null"]): {"key": key}}
    if draw < 0.8:
        return {"has_id": random.sample(range(count + 5), random.randrange(count // 2 + 1))}
    if draw < 0.82:
        return {"has_vector": random.choice(["", "other"])}
    if draw < 0.92:
        inner = random_filter(random, count, depth + 2, local)
        return {"nested": {"key": random.choice(["a", "b", "a[]", "a[].b"]), "filter": inner}}
    return random_filter(random, count, depth + 2, local)


def random_filter(random, count, depth=0, local=True):
    """Return a filter over points whose ids are 0 to count - 1.

    With `local`, it has nothing on which qdrant-client's local mode differs from Qdrant's server.
    """

    def conditions(most):
        return [
            random_condition(random, count, depth, local) for _ in range(random.randrange(most))
        ]

    clauses = (("must", 3), ("should", 4), ("must_not", 3))
    where = {clause: conditions(most) for clause, most in clauses if random.random() < 0.5}
    if random.random() < 0.15:
        where["min_should"] = {"conditions": conditions(5), "min_count": random.randint(1, 2)}
    return where


def _items(value):
    return value if isinstance(value, list) else [value]


def _reach(value, steps):
    if not steps:
        return [value]
    step, rest = steps[0], steps[1:]
    if step.startswith("["):
        items = value if isinstance(value, list) else []
        chosen = items if step == "[]" else items[int(step[1:-1]) :][:1]
        return [found for item in chosen for found in _reach(item, rest)]
    name = step.strip('"')
    return _reach(value[name], rest) if isinstance(value, dict) and name in value else []


def _at(payload, key):
    return _reach(payload, re.findall(r'"[^"]*"|\[\d*\]|\w+', key))


def _within(value, bounds):
    if any(isinstance(bound, str) for bound in bounds.values()):
        value = parse(value) if isinstance(value, str) and value[:4].isdigit() else None
        bounds = {name: parse(bound) for name, bound in bounds.items()}
    elif type(value) not in (int, float):
        return False
    return value is not None and all(COMPARE[name](value, bound) for name, bound in bounds.items())


def _matches(value, match):
    [(name, given)] = match.items()
    if name in ("value", "any", "except"):
        listed = any(type(value) is type(one) and value == one for one in _items(given))
        return value is not None and listed != (name == "except")
    if not isinstance(value, str):
        return False
    words, wanted = (re.sub(r"[\W_]", " ", text).lower().split() for text in (value, given))
    if name == "phrase":
        return bool(wanted) and f" {' '.join(wanted)} " in f" {' '.join(words)} "
    return bool(wanted) and (all if name == "text" else any)(word in words for word in wanted)


def _tested(value, tests):
    """As `FieldCondition::check` in Qdrant's condition_checker.rs."""
    size = 0 if value is None else len(_items(value))
    if "values_count" in tests:
        return _within(size, tests["values_count"])
    if "is_empty" in tests:
        return (size == 0) == tests["is_empty"]
    if "is_null" in tests:
        return (None in _items(value)) == tests["is_null"]
    checks = {"match": _matches, "range": _within}
    return any(checks[n](item, tests[n]) for n in checks if n in tests for item in _items(value))


def passes(where, id_, payload):
    """`id_` is None within `nested`."""
    match where:
        case {"key": key}:
            return any(_tested(value, where) for value in _at(payload, key) or [[]])
        case {"has_id": ids}:
            return str(id_) in map(str, ids)
        case {"has_vector": name}:
            return id_ is not None and name == ""
        case {"is_empty": {"key": key}}:
            return all(value in (None, []) for value in _at(payload, key))
        case {"is_null": {"key": key}}:
            return any(None in _items(value) for value in _at(payload, key))
        case {"nested": {"key": key, "filter": inner}}:
            items = _at(payload, key.removesuffix("[]") + "[]")
            return any(passes(inner, None, item) for item in items if isinstance(item, dict))
    enough = where.get("min_should", {"min_count": 0})
    must, should, must_not, some = (
        [passes(condition, id_, payload) for condition in (where | enough).get(clause, [])]
        for clause in ("must", "should", "must_not", "conditions")
    )
    return (
        all(must)
        and (any(should) or not should)
        and not any(must_not)
        and sum(some) >= enough["min_count"]
    )
