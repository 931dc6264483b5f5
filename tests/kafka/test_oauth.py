"""SASL OAUTHBEARER with client credentials, on real Kafka."""

import time

import pytest

from jlstream.errors import OptionError
from jlstream.kafka import oauth
from jlstream.kafka.errors import KafkaError, UnreachableError
from jlstream.kafka.one_pass import messages
from jlstream.kafka.options import SaslOptions
from jlstream.kafka.topics import require_topic
from tests.support.stream import each_client, points
from tests.support.tokens import SECRET, TokenEndpoint, logging_in


@each_client
def test_a_topic_is_read_with_a_token(broker, client):
    topic = broker.topic()
    broker.send(topic, points(0, 2))
    with TokenEndpoint() as endpoint:
        login = endpoint.login | {"extensions": {"logicalCluster": "lkc-1"}}
        assert sum(map(len, messages(logging_in(broker, topic, client, login)))) == 2
        assert endpoint.issued == 1


@each_client
def test_a_refusal_is_final_and_shows_no_secret(broker, client):
    topic = broker.topic()
    broker.send(topic, points(0, 1))
    refusals = {
        r"token endpoint .* refused the login of 'indexer' \(invalid_client\)": {
            "client_secret": "wrong-secret"
        },
        r"Kafka .* refused the login of 'indexer'.*scope": {"scope": "other"},
    }
    with TokenEndpoint() as endpoint:
        for cause, change in refusals.items():
            with pytest.raises(KafkaError, match=cause) as caught:
                require_topic(logging_in(broker, topic, client, endpoint.login | change), topic)
            assert not isinstance(caught.value, UnreachableError)
            assert not any(text in str(caught.value) for text in ("wrong-secret", SECRET, "eyJ"))


def test_a_token_is_shared_renewed_and_kept_through_an_outage(monkeypatch):
    now = time.time()
    monkeypatch.setattr(oauth.time, "time", lambda: now)
    with TokenEndpoint(life=100) as endpoint:
        login = SaslOptions(**endpoint.login)
        first = oauth.access_token(login)
        now += 49
        assert oauth.access_token(login) is first and endpoint.issued == 1
        now, endpoint.answer = now + 2, (503, {})
        assert oauth.access_token(login) is first
        now += 50
        with pytest.raises(UnreachableError, match="status 503"):
            oauth.access_token(login)
        endpoint.answer = None
        assert oauth.access_token(login).expires == now + 100


@pytest.mark.parametrize("answer", [(302, {}), (200, []), (200, {"access_token": "a\x01b"})])
def test_an_answer_without_a_token_names_the_key(answer):
    with TokenEndpoint() as endpoint, pytest.raises(KafkaError, match=r"no token.*token_url"):
        endpoint.answer = answer
        oauth.access_token(SaslOptions(**endpoint.login))


def test_the_endpoint_must_be_trusted(broker):
    with TokenEndpoint(keystore=broker.home / "keystore.pem") as endpoint:
        with pytest.raises(KafkaError, match=r"not trusted.*sasl\.ca_file"):
            oauth.access_token(SaslOptions(**endpoint.login))
        oauth.access_token(SaslOptions(**endpoint.login, ca_file=broker.certificate))
        assert endpoint.issued == 1


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"client_secret": None}, "client_secret is missing"),
        ({"password": "hidden"}, "password has no effect"),
        ({"mechanism": "PLAIN"}, "token_url has no effect"),
        ({"token_url": "127.0.0.1/token"}, "token_url is not valid"),
        ({"token_url": "https://me:hidden@127.0.0.1/token"}, "token_url is not valid"),
        ({"extensions": {"pool-id": "1"}}, "extensions.pool-id is not valid"),
    ],
)
def test_a_bad_login_names_its_key(change, fault):
    good = {"token_url": "https://127.0.0.1/token", "client_id": "me", "client_secret": "hidden"}
    with pytest.raises(OptionError, match=fault) as caught:
        SaslOptions(**good | {"mechanism": "OAUTHBEARER"} | change)
    assert "hidden" not in str(caught.value)
