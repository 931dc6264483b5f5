from pathlib import Path

import pytest

from jlstream.errors import OptionError
from jlstream.kafka.options import KafkaOptions, SaslOptions, SinkOptions, TlsOptions
from jlstream.sources.options import DeadLetterOptions, FileSourceOptions


@pytest.mark.parametrize(
    ("section", "settings", "key"),
    [
        (KafkaOptions, {"topic": "two words"}, "source.topic"),
        (KafkaOptions, {"topic": "t", "bootstrap_servers": "kafka://a:1"}, "bootstrap_servers"),
        (KafkaOptions, {"topic": "t", "bootstrap_servers": "a:99999"}, "bootstrap_servers"),
        (KafkaOptions, {"topic": "t", "bootstrap_servers": ()}, "bootstrap_servers"),
        (KafkaOptions, {"topic": "t", "client_options": {"acks": 0}}, "client_options.acks"),
        (SaslOptions, {"username": "me", "password": ""}, "source.sasl.password"),
        (TlsOptions, {"key_file": Path("key")}, "source.tls.key_file"),
        (FileSourceOptions, {}, "source.paths"),
        (DeadLetterOptions, {"path": Path("a"), "topic": "b"}, "dead_letters.topic"),
        (DeadLetterOptions, {"stop_after": 0}, "dead_letters.stop_after"),
        (SinkOptions, {"topic": "t", "collection": "c"}, "sink.collection"),
    ],
)
def test_a_bad_setting_is_named(section, settings, key):
    with pytest.raises(OptionError) as caught:
        section(**settings)
    assert caught.value.key.endswith(key)


def test_servers_may_be_a_list_or_text():
    for given in ("a:1, [::1]:2", ("a:1", "[::1]:2")):
        assert KafkaOptions(topic="t", bootstrap_servers=given).servers == "a:1,[::1]:2"


def test_secrets_are_not_shown():
    options = KafkaOptions(
        topic="t",
        sasl=SaslOptions(username="me", password="hush"),
        tls=TlsOptions(cert_file=Path("a"), key_password="hush"),
        client_options={"ssl_password": "hush"},
    )
    assert "hush" not in repr(options)
