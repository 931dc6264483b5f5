import pytest

from jlstream.cluster.options import ClusterOptions, NodeAddress
from jlstream.config import load_config
from jlstream.errors import InputError
from tests.support.cli import write_config

OWN = NodeAddress("own.example", 6333)
SHARD = {
    "source": {"topic": "t"},
    "cluster": {"group": "g", "node": "a"},
    "projection": {"input_dim": 8, "seed": 1},
    "store": {"path": "data"},
    "server": {"api_key": "k"},
}


@pytest.mark.parametrize(
    ("entries", "host", "allowed"),
    [
        ((), "own.example", True),
        ((), "other.example", False),
        (("Node-1",), "node-1", True),
        (("node-1",), "node-10", False),
        (("*.nodes.example",), "a.nodes.example", True),
        (("*.nodes.example",), "nodes.example", False),
        (("*.nodes.example",), "othernodes.example", False),
        (("*.nodes.example",), "a.nodes.example.test", False),
        (("192.0.2.0/25",), "192.0.2.127", True),
        (("192.0.2.0/25",), "192.0.2.128", False),
        (("192.0.2.0/25",), "192.0.2.1.example", False),
        (("192.0.2.0/25",), "2001:db8::1", False),
        (("2001:db8::/32",), "2001:db8::1", True),
        (("127.0.0.1",), "localhost", False),
    ],
)
def test_hosts_are_allowed_by_name_domain_or_network(entries, host, allowed):
    assert ClusterOptions(group="g", node="a", allowed_hosts=entries).allows(host, OWN) == allowed


@pytest.mark.parametrize("text", ["a.example:80", "192.0.2.1:6333", "[2001:db8::1]:65535"])
def test_an_address_reads_back(text):
    assert str(NodeAddress.parse(text)) == text


@pytest.mark.parametrize(
    "text", ["", "a", "a:0", "a:65536", "http://a:1", "a:1/b", "b@a:1", "a b:1", "a:1\n", "::1"]
)
def test_anything_more_than_host_and_port_is_no_address(text):
    assert NodeAddress.parse(text) is None


def test_the_address_defaults_to_the_servers():
    assert ClusterOptions(group="g", node="a").own_address("::1", 7) == ("::1", 7)
    assert ClusterOptions(group="g", node="a", address="A").own_address("::", 7) == ("a", 7)


@pytest.mark.parametrize(
    ("section", "change", "complaint"),
    [
        ("projection", {"seed": None}, "projection.seed is missing"),
        ("projection", {"input_dim": None}, "projection.input_dim is missing"),
        ("source", {"group": "h"}, "source.group is set beside cluster.group"),
        ("source", {"client_options": {"client_id": "x"}}, "is set from `cluster:`"),
        (
            "source",
            {"client": "confluent-kafka", "client_options": {"sasl.mechanism": "GSSAPI"}},
            "would not reach kafka-python",
        ),
        ("source", None, "cluster needs a Kafka source"),
        ("server", None, "cluster needs `server:`"),
        ("server", {"host": "0.0.0.0"}, "cluster.address must name the host"),
        ("sink", {"topic": "u"}, "cluster has no effect on a relay"),
        ("dead_letters", {"path": "x"}, "dead_letters.path cannot serve a shard"),
        ("cluster", {"node": "a b"}, "cluster.node is 'a b'"),
        ("cluster", {"address": "http://a"}, "without a scheme"),
        ("cluster", {"allowed_hosts": ["*"]}, r"cluster.allowed_hosts has '\*'"),
        ("cluster", {"allowed_hosts": ["b"]}, "leaves out this node's own host"),
        ("cluster", {"ca_file": "ca.pem"}, "no effect without server.tls_cert"),
        ("cluster", {"session_timeout": 45_000}, "Use 1 to 300 seconds"),
    ],
)
def test_a_config_that_cannot_be_a_shard_is_refused(tmp_path, section, change, complaint):
    sections = {name: settings for name, settings in SHARD.items() if name != section}
    if change is not None:
        merged = SHARD.get(section, {}) | change
        sections[section] = {key: value for key, value in merged.items() if value is not None}
    with pytest.raises(InputError, match=rf"config.yaml:\d+: .*{complaint}"):
        load_config(write_config(tmp_path, **sections))
