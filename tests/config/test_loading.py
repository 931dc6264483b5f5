"""A config means the same however it was saved, and its variables are values and nothing more."""

from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jlstream.config import load_config
from jlstream.errors import InputError
from jlstream.kafka.options import TlsOptions
from jlstream.sources.options import FileSourceOptions
from tests.support.needs import ROOT

CLEAN = """\
# Größe
source:
  kind: kafka
  topic: embeddings
  id_field: größe
projection:
  input_dim: 768
  eps: 0.2
  delta: 0.001
index:
  metric: l2
  indexed_fields: [a, b]
store:
  path: data
  keep_originals: false
  max_points: 1000000
"""
STORE = "store: {path: data}\n"
SERVED = STORE + "server:\n"
EXAMPLES = sorted({*(ROOT / "configs").glob("*.yaml")} - {ROOT / "configs" / "alerts.yaml"})


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("config") / "c.yaml"

    def load(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_config(path)

    return load


def test_values_take_the_types_of_their_keys(load):
    config = load(CLEAN)
    assert (config.source.topic, config.source.id_field) == ("embeddings", "größe")
    assert (config.projection.input_dim, config.projection.delta) == (768, 0.001)
    assert config.index.indexed_fields == ("a", "b")
    assert (config.store.path, config.store.keep_originals) == (Path("data"), False)
    assert config.server is None


VARIANTS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 big-endian, unmarked": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "a legacy code page in a comment": "# é\n".encode("cp1252") + CLEAN.encode(),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "tab indentation": CLEAN.replace("  ", "\t"),
    "tabs after colons": CLEAN.replace(": ", ":\t"),
    "trailing tabs": CLEAN.replace("\n", " \t\n"),
    "no-break spaces": CLEAN.replace(" ", "\xa0"),
    "document marks": f"---\n{CLEAN}...\n",
    "exponents": CLEAN.replace("0.001", "1e-3").replace("1000000", "1E6"),
    "underscores": CLEAN.replace("1000000", "1_000_000"),
    "quoted numbers": CLEAN.replace("768", '"768"'),
    "letter case": CLEAN.replace("l2", "L2").replace("false", "No"),
    "block list": CLEAN.replace(" [a, b]", "\n  - a\n  - b"),
    "kind left out": CLEAN.replace("  kind: kafka\n", ""),
    "empty keys": CLEAN + "  ttl:\nmonitor:\n",
    "merge key": CLEAN.replace("  metric: l2", "  <<: {metric: l2, indexed_fields: [c]}"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_reads_like_the_clean_file(load, name):
    assert load(VARIANTS[name]) == load(CLEAN)


@pytest.mark.parametrize("name", ["007", "no", "1e3", "2026-01-02", "1.10"])
def test_names_stay_text(load, name):
    assert load(f"{STORE}source: {{kind: kafka, topic: {name}}}").source.topic == name


def test_a_large_seed_is_exact(load):
    assert load(f"{SERVED}projection: {{seed: {2**64 - 1}}}").projection.seed == 2**64 - 1


def test_an_empty_section_turns_on_with_defaults(load):
    assert load(SERVED).server.port == 6333
    assert load(f"{STORE}source:\n  topic: t\n  tls:\n").source.tls == TlsOptions()


def test_one_value_stands_for_a_list_of_one(load):
    source = load(f"{STORE}source: {{kind: file, paths: ~/a.npy}}").source
    assert source == FileSourceOptions(paths=(Path.home() / "a.npy",))


def test_client_options_get_plain_types(load):
    options = "{a.b: 5, c: true, d: 0.5, e: '5', f: 007, g: x, h: }"
    source = load(f"{STORE}source: {{topic: t, client_options: {options}}}").source
    assert repr(source.client_options) == repr(
        {"a.b": 5, "c": True, "d": 0.5, "e": "5", "f": "007", "g": "x"}
    )


def test_variables_and_defaults_work_in_flow_style(load, monkeypatch):
    monkeypatch.setenv("PORT", "7000\n")
    monkeypatch.setenv("BLANK", "")
    config = load(
        "source: {topic: a-${BLANK:-b}, bootstrap_servers: ${ABSENT:-x:1,y:2}}  # ${ABSENT}\n"
        "server: {port: ${PORT}, api_key: ${ABSENT:-}, read_only_api_key: a$$b$${c}}\n" + STORE
    )
    assert (config.source.topic, config.source.servers) == ("a-b", "x:1,y:2")
    assert (config.server.port, config.server.api_key) == (7000, None)
    assert config.server.read_only_api_key == "a$$b${c}"


@pytest.mark.parametrize("secret", ["a: b #c", "x\nserver: {}", "}'\"", "${HOME}", "null", "007"])
def test_a_variable_cannot_change_the_structure(load, monkeypatch, secret):
    monkeypatch.setenv("SECRET", secret)
    config = load(STORE + "source: {topic: t, sasl: {username: u, password: ${SECRET}}}")
    assert (config.source.sasl.password, config.server) == (secret, None)
    assert secret not in repr(config)


def test_the_examples_load_and_can_run_side_by_side(monkeypatch):
    for name in ("KAFKA_USERNAME", "KAFKA_PASSWORD", "JLSTREAM_API_KEY", "JLSTREAM_SEED"):
        monkeypatch.setenv(name, "12345")
    monkeypatch.setenv("JLSTREAM_NODE", "a")
    monkeypatch.setenv("KAFKA_BOOTSTRAP_SERVERS", "127.0.0.1:9092")
    configs = [load_config(path) for path in EXAMPLES]
    assert all(config.store or config.sink for config in configs)
    stores = [Path("data"), *(config.store.path for config in configs if config.store)]  # init's.
    local = [each.server for each in configs if each.server and each.server.host == "127.0.0.1"]
    assert len(set(stores)) == len(stores) > 5
    assert len({server.port for server in local}) == len(local) > 4


SLIPS = [*" \t\n:-[]{},#&*!|>'\"%@?\\\0$", "${", "<<: ", "null", "---\n", "1e999", "\x85"]


@settings(max_examples=400, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, len(CLEAN)), st.sampled_from(SLIPS)), max_size=3))
def test_any_slip_gives_a_config_or_a_message_with_a_line(load, slips):
    text = CLEAN
    for place, slip in slips:
        text = text[:place] + slip + text[place:]
    try:
        assert load(text).store is not None
    except InputError as error:
        assert str(error).split(":")[1].isdigit()
