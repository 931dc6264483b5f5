"""A fault in a config gives the file, the line, the key and the mend, and never a secret."""

from pathlib import Path

import pytest

from jlstream.config import load_config, open_config
from jlstream.errors import InputError, OptionError

START = "store: {path: data}\nserver:\n"
RELAY = "source: {topic: a, group: g}\nprojection: {input_dim: 8, seed: 1}\nsink: {topic: b}\n"
SASL = START + "source:\n  topic: t\n  sasl:\n    username: u\n"


@pytest.fixture
def refusal(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def refusal(content):
        Path("c.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
        with pytest.raises(InputError) as caught:
            load_config("c.yaml")
        return str(caught.value)

    return refusal


def test_the_whole_message(refusal):
    assert refusal(START + "projection:\n  input_dim: 768\n  dim: 1024\n") == (
        "c.yaml:5: projection.dim is 1024, above input_dim (768). Use 768 or less, or `auto`."
    )


@pytest.mark.parametrize(
    ("rest", "start", "mend"),
    [
        ("  prot: 1", "3: server.prot is not a known key", "Did you mean `port`?"),
        ("  API-Key: a", "3: server.API-Key is not", "Did you mean `api_key`?"),
        ("  metric: l2", "3: server.metric is not", "It belongs under `index:`."),
        ("  index: {metric: l2}", "3: server.index is not", "start it at the margin"),
        ("port: 1", "3: port is not", "It belongs under `server:`."),
        ("index.metric: l2", "3: index.metric is not", "Write `index:`, with `metric:`"),
        ("projections: {}", "3: projections is not", "Did you mean `projection`?"),
        ("monitor: {colour: 1}", "3: monitor.colour is not", "Use one of: eps, delta."),
        ("source: {kind: file, topic: t}", "3: source.topic is not", "another source.kind"),
        ("source: {kind: kafak}", "3: source.kind is 'kafak'", "Did you mean `kafka`?"),
        ("source: {format: json}", "3: source.kind is missing", "kafka, file, stdin"),
        ("source:\n  kind: kafka", "3: source.topic is missing", "Add `topic:` under `source:`"),
        ("index:\n  metric: cosin", "4: index.metric is 'cosin'", "Did you mean `cosine`?"),
        ("  port: 1.5", "3: server.port is '1.5'", "a whole number"),
        ("  max_k: 1.000", "3: server.max_k is '1.000'", "a whole number"),
        ("  port: true", "3: server.port is 'true'", "a whole number"),
        ("  port: [1]", "3: server.port is a list", "a whole number"),
        ("  port: 70000", "3: server.port is 70000", "0 to 65535"),
        ("monitor:\n  eps: 0,2", "4: monitor.eps is '0,2'", "such as 0.25"),
        ("monitor:\n  eps: .nan", "4: monitor.eps is '.nan'", "a number"),
        ("projection: {dim: half}", "3: projection.dim is 'half'", "a whole number, or `auto`"),
        ("  allow_unauthenticated: maybe", "3: server.allow_unauth", "true or false"),
        ("  allowed_hosts: [[a]]", "3: server.allowed_hosts has an item", "single values"),
        ("index: cosine", "3: index is a single value", "`key: value`"),
        ("  port: 1\n  port: 2", "4: server.port is set twice", "on line 3"),
        ("store: {path: b}", "3: store is set twice", "on line 1"),
        ("  port: 1\n\thost: a", "4: this is indented with a tab", "line 3 with spaces"),
        (" \tport: 1", "3: this is indented with both", "spaces alone"),
        ("  port: 1\n    host: a", "4: this is not valid YAML", "Check the indentation"),
        ("    port: 1\n  host: a", "4: this is not valid YAML", "equally"),
        ("  host: 'a\n  port: 1\n", "3: this is not valid YAML", "closing quote"),
        ("index: {metric: l2\nmonitor:\n", "3: this is not valid YAML", "closing bracket"),
        ('  tls_cert: "C:\\Users"', "3: this is not valid YAML", "backslash"),
        ("---\nindex:", "3: this is not valid YAML", "one document"),
        ("  collection: “a”", "3: server.collection is in typographic quotes", "straight"),
        ("  port: {{ port }}", "3: a key is a list or a mapping", "template"),
        ("  port: \x1b", "3: holds a control character", "Remove it"),
        ("  port: ${ABSENT}", "3: server.port needs the environment variable ABSENT", "Set it"),
        ("  port: ${PORT:1}", "3: server.port holds a `${`", "${NAME:-default}"),
        ("  host: !!python/name:os.getcwd ''", "3: server.host starts with `!`", "quotes"),
        ("dead_letters: {path: a}", "3: dead_letters has no effect", "Remove it"),
        (
            "source:\n  topic: t\n  client_options:\n    group.id: g",
            "6: source.client_options.group.id is set by jlstream",
            "Remove it",
        ),
    ],
)
def test_a_fault_names_its_line_key_and_mend(refusal, rest, start, mend):
    message = refusal(START + rest)
    assert message.startswith(f"c.yaml:{start}")
    assert mend in message


@pytest.mark.parametrize(
    ("text", "start"),
    [
        ("", "1: store is missing"),
        ("store: {path: a}", "1: source is missing"),
        (RELAY.replace(", seed: 1", ""), "2: projection.seed is missing"),
        (RELAY.replace("input_dim: 8, ", ""), "2: projection.input_dim is missing"),
        (RELAY.replace(", group: g", ""), "1: source.group is missing"),
        (RELAY.replace("topic: b", "topic: a"), "3: sink.topic is the source's"),
        (RELAY.replace("topic: a, group: g", "kind: stdin"), "3: sink needs a Kafka source"),
        (RELAY + "store: {path: a}", "3: sink is set beside `store:`"),
        (RELAY + "dead_letters: {topic: a}", "4: dead_letters.topic is the source's"),
        (RELAY + "dead_letters: {topic: b}", "4: dead_letters.topic is the sink's"),
        (RELAY + "index: {target_recall: 0.9}", "4: index.target_recall has no effect"),
    ],
)
def test_sections_are_checked_against_each_other(refusal, text, start):
    assert refusal(text).startswith(f"c.yaml:{start}")


def test_a_legacy_code_page_is_not_guessed(refusal):
    assert "c.yaml:1: store.path holds bytes that are not UTF-8" in refusal(b"store: {path: \xe9}")


def test_an_empty_variable_does_not_turn_a_key_off(refusal, monkeypatch):
    monkeypatch.setenv("KEY", "")
    assert "KEY, which is empty" in refusal(START + "  api_key: ${KEY}")


@pytest.mark.parametrize(
    "text",
    [
        START + "  port: ${SECRET}",
        START + "  collection: ${SECRET}",
        START + "  host: ${SECRET}",
        START + "  allowed_hosts: [${SECRET}]",
        START + "index: {metric: ${SECRET}}",
        START + "source: {topic: x${SECRET}}",
        START + "source:\n  topic: t\n  bootstrap_servers: ${SECRET}",
        START + "projection: {seed: hunter2}",
        SASL + "    password: *hunter2",
        SASL + "    password: !hunter2",
        SASL + "    password: !a!hunter2",
        SASL + "    password: @hunter2",
        SASL + "    password: 'hunter2",
        SASL + "    password: {hunter2}",
        SASL + "    password:hunter2",
        SASL + "    password: hunter2\n    password: hunter2",
        START + "source: {topic: t, sasl: {username: u, password:hunter2}}",
        START + "source: {topic: t, sasl: u:hunter2}",
    ],
)
def test_no_message_shows_a_secret(refusal, monkeypatch, text):
    monkeypatch.setenv("SECRET", "hunter2/', a")
    assert "hunter2" not in refusal(text)


def test_a_huge_deep_or_multiplying_config_is_refused(refusal):
    assert "above the limit" in refusal("#" * (2 << 20))
    assert "nests too deeply" in refusal("a: " + "[" * 600)
    assert "an alias holds itself" in refusal("a: &a [*a]")
    doubling = "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(80))
    assert "a0 is not a known key" in refusal("a0: &a0 [x]\n" + doubling)


def test_a_fault_found_later_gets_its_line_too(tmp_path):
    path = tmp_path / "c.yaml"
    path.write_text(START + "  port: 1\n")
    with pytest.raises(InputError, match=r"c\.yaml:3: server\.port is busy"), open_config(path):
        raise OptionError("server.port", "is busy.")
