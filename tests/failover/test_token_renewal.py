"""Logins by OAuth go on while their tokens expire."""

import time
from contextlib import ExitStack

from jlstream.kafka.options import SinkOptions
from jlstream.options import ProjectionOptions
from jlstream.runner.relay import relay
from jlstream.sources.meter import SourceMeter
from tests.support.broker import wait_for
from tests.support.cluster import Cluster, message, settled
from tests.support.stream import CLIENTS, in_background
from tests.support.tokens import SECRET, TokenEndpoint, logging_in


def test_stores_relays_and_a_shard_outlive_their_tokens(broker, pipelines, tmp_path):
    topic, meters = broker.topic(cleanup_policy="compact"), []
    with ExitStack() as stack:
        endpoint = stack.enter_context(TokenEndpoint(life=15))
        login = endpoint.login | {"extensions": {"logicalCluster": "lkc-1"}}
        secured = {"bootstrap_servers": broker.addresses["SASL_PLAINTEXT"], "sasl": login}
        shared = {"source": secured | {"client": "confluent-kafka"}}
        cluster = stack.enter_context(Cluster(broker, tmp_path, input_dim=3, topic=topic, **shared))
        nodes = cluster.start("a")
        for client in CLIENTS:
            store, meter = pipelines(input_dim=3), SourceMeter()
            stack.enter_context(store.running(logging_in(broker, topic, client, login)))
            options = logging_in(broker, topic, client, login, group=f"{topic}-{client}")
            settings = SinkOptions(topic=broker.topic()), ProjectionOptions(input_dim=3, seed=1)
            stack.enter_context(in_background(relay, options, *settings, meter=meter))
            meters += store.meter, meter
        for count in 1, 2:
            time.sleep((count - 1) * endpoint.life)
            broker.send(topic, [message(count, [1, 2, 3])])
            wait_for(lambda count=count: all(m.snapshot().records == count for m in meters))
            settled(nodes, count)
        assert SECRET not in nodes[0].log()
