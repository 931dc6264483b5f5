"""The description matches the server, and Schemathesis draws no 5xx from it."""

import os
from copy import deepcopy

import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import content_type_conformance, response_schema_conformance

from jlstream.server.routes import OPERATIONS
from tests.support.server import NAME, create, site

EXAMPLES = int(os.environ.get("JLSTREAM_FUZZ_EXAMPLES", "15"))
ROUTES = [
    *((one.method, one.path.replace(":path", "")) for one in OPERATIONS if one.kind != "watch"),
    *(
        ("GET", path)
        for path in ("/", "/healthz", "/readyz", "/metrics", "/openapi.json", "/dashboard")
    ),
]


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    store, folder = map(tmp_path_factory.mktemp, ("store", "all"))
    with site(store, store={"metric": "dot"}, data_dir=folder) as served:
        yield served


@pytest.fixture(scope="module")
def schemas(served):
    """The whole description, and one with two set filters: drawing one takes most of the time."""
    description = served.http.get("/openapi.json").json()
    components = description["components"]
    components["parameters"]["name"]["schema"]["enum"] = [NAME, "hosted", "new"]
    components["schemas"]["Vector"].update(minItems=4, maxItems=4)
    components["schemas"]["Key"] = {"anyOf": [{"const": "a"}, components["schemas"]["Key"]]}
    whole = schemathesis.openapi.from_dict(deepcopy(description))
    components["schemas"]["Filter"] = {"enum": [{}, {"must": {"key": "a", "range": {"gt": 4}}}]}
    return whole, schemathesis.openapi.from_dict(description)


def test_the_description_of_a_lone_collection_has_its_name_and_size(tmp_path):
    with site(tmp_path) as served:
        components = served.http.get("/openapi.json").json()["components"]
    assert components["parameters"]["name"]["schema"]["enum"] == [NAME]
    assert components["schemas"]["Vector"]["minItems"] == 4


def test_the_description_is_valid_and_lists_every_route(schemas):
    schema, _ = schemas
    schema.validate()
    described = [found.ok() for found in schema.get_all_operations()]
    assert {(one.method.upper(), one.path) for one in described} == set(ROUTES)


@pytest.mark.parametrize(("method", "path"), ROUTES)
def test_generated_requests_get_no_5xx_and_answers_as_described(served, schemas, method, path):
    served.fill(10, lambda number: {"a": number})
    create(served.http, "hosted", distance="Cosine")
    points = [{"id": n, "vector": [n, 0, 0, n % 2], "payload": {"a": n}} for n in range(10)]
    served.http.put("/collections/hosted/points", json={"points": points})
    whole, quick = schemas
    operation = (whole if path.endswith("/count") else quick)[path][method]
    cases = operation.as_strategy(generation_mode=GenerationMode.POSITIVE)
    if method != "GET":
        cases |= operation.as_strategy(generation_mode=GenerationMode.NEGATIVE)

    @settings(
        max_examples=2 if method == "GET" else EXAMPLES,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(cases)
    def check(case):
        checks = [not_a_server_error, content_type_conformance, response_schema_conformance]
        case.call_and_validate(base_url=served.url, checks=checks)

    check()
