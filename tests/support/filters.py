"""Random payloads and filters that meet often, and a slow, obvious evaluator."""

import operator
import re

SCALARS = ["red", "blue", "", "1", "größe", True, False, None, 0, 1, 2, -3, 300, 70_000]
SCALARS += [1.0, 2.5, -0.5, 2**53 + 1, -(2**63), 2**63 - 1]
KEYS = ["a", "b", "a.b", "a[]", "a[].b", "a[0]", "a[1].b", "b.a[]", '"c.d"', "a[][]", "missing"]
BOUNDS = [-3, -0.5, 0, 1, 1.5, 2.5, 127, 128, 300, 1e6, float(2**53), 1e30, -1e30]
COMPARE = {"gt": operator.gt, "gte": operator.ge, "lt": operator.lt, "lte": operator.le}


def random_value(random, depth=0):
    draw = random.random()
    if depth < 2 and draw < 0.25:
        return [random_value(random, depth + 1) for _ in range(random.randrange(4))]
    if depth < 2 and draw < 0.45:
        return random_payload(random, depth + 1)
    return random.choice(SCALARS)


def random_payload(random, depth=0):
    return {key: random_value(random, depth) for key in ("a", "b", "c.d") if random.random() < 0.8}


def random_condition(random, count, depth):
    draw, key = random.random(), random.choice(KEYS)
    if draw < 0.3:
        value = random.choice([value for value in SCALARS if isinstance(value, str | int)])
        return {"key": key, "match": {"value": value}}
    if draw < 0.5:
        kind = random.choice([str, int])
        values = [value for value in SCALARS if type(value) is kind and random.random() < 0.5]
        padding = [kind(number) for number in range(1000, 1000 + random.choice([0, 30]))]
        return {"key": key, "match": {"any": values + padding}}
    if draw < 0.75:
        names = random.sample(sorted(COMPARE), random.randrange(3))
        return {"key": key, "range": {name: random.choice(BOUNDS) for name in names}}
    if draw < 0.85 or depth > 2:
        return {"has_id": random.sample(range(count + 5), random.randrange(count // 2 + 1))}
    return random_filter(random, count, depth + 1)


def random_filter(random, count, depth=0):
    """Return a filter over points whose ids are 0 to count - 1."""
    return {
        clause: [random_condition(random, count, depth) for _ in range(random.randrange(most))]
        for clause, most in (("must", 3), ("should", 4), ("must_not", 3))
        if random.random() < 0.6
    }


def _reach(value, steps):
    if not steps:
        return value if isinstance(value, list) else [value]
    step, rest = steps[0], steps[1:]
    if step.startswith("["):
        items = value if isinstance(value, list) else []
        chosen = items if step == "[]" else items[int(step[1:-1]) :][:1]
        return [found for item in chosen for found in _reach(item, rest)]
    name = step.strip('"')
    return _reach(value[name], rest) if isinstance(value, dict) and name in value else []


def passes(where, id_, payload):
    if "has_id" in where:
        return str(id_) in map(str, where["has_id"])
    if "key" not in where:
        must, should, must_not = (
            [passes(condition, id_, payload) for condition in where.get(clause, [])]
            for clause in ("must", "should", "must_not")
        )
        return all(must) and (any(should) or not should) and not any(must_not)
    values = _reach(payload, re.findall(r'"[^"]*"|\[\d*\]|\w+', where["key"]))
    if "range" in where:
        return any(
            all(COMPARE[name](value, bound) for name, bound in where["range"].items())
            for value in values
            if type(value) in (int, float)
        )
    wanted = where["match"]["any"] if "any" in where["match"] else [where["match"]["value"]]
    return any(type(value) is type(one) and value == one for value in values for one in wanted)
