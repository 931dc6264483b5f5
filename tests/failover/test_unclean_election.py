"""A replica that has missed records becomes the leader."""

from contextlib import ExitStack

import pytest

from jlstream.kafka.options import SinkOptions
from jlstream.options import ProjectionOptions
from jlstream.runner.relay import relay
from jlstream.sources.meter import SourceMeter
from tests.support.broker import wait_for
from tests.support.stream import CLIENTS, gaps_of, in_background, points, source


@pytest.mark.timeout(900)
def test_an_unclean_election_is_reported_and_no_record_is_skipped(brokers, pipelines):
    """200 records are read. Kafka loses 100 of them, and 200 more take their offsets.

    Under each client, one store runs throughout. Another, and a relay, are down until the 200 have
    come, and a third starts while the log is still shorter than its position.
    """
    unclean = {"unclean_leader_election_enable": "true", "min_insync_replicas": 1}
    topic = brokers.topic("points", [[1, 2]], **unclean)
    sinks = {client: brokers.topic(client, [[3]], min_insync_replicas=1) for client in CLIENTS}
    stores = {(c, when): pipelines(input_dim=3) for c in CLIENTS for when in ("up", "soon", "late")}
    meters = {client: SourceMeter() for client in CLIENTS}

    def run(when):
        for client in CLIENTS:
            with in_background(stores[client, when].run, source(brokers, topic, client)) as running:
                running.result(120)

    def relay_all():
        for client, meter in meters.items():
            options = source(brokers, topic, client, group=client)
            settings = SinkOptions(topic=sinks[client]), ProjectionOptions(input_dim=3, seed=1)
            with in_background(relay, options, *settings, until_idle=True, meter=meter) as running:
                running.result(120)

    brokers.send(topic, points(0, 100))
    brokers.make_coordinators()
    brokers.kill(2)
    wait_for(lambda: brokers.partitions(topic)[0]["isr_nodes"] == [1])
    brokers.send(topic, points(100, 200))
    with ExitStack() as stack:
        for client in CLIENTS:
            stack.enter_context(stores[client, "up"].running(source(brokers, topic, client)))
            stores[client, "up"].wait_until_caught_up(200)
        run("soon")
        run("late")
        relay_all()
        brokers.kill(1)
        brokers.start(2)
        wait_for(lambda: brokers.leader(topic) == 2, 400)
        brokers.start(1)
        brokers.wait_until_in_sync()
        run("soon")
        brokers.send(topic, points(200, 400))
        run("soon")
        run("late")
        relay_all()
        for client in CLIENTS:
            stores[client, "up"].wait_until_caught_up(400)
    for name, store in stores.items():
        assert store.ids() == list(range(400)), name
        assert store.meter.snapshot().records == 400, name
        assert gaps_of(store) == [(100, 200, "truncated")], name
    for client, sink in sinks.items():
        assert meters[client].snapshot().gaps == 1, client
        wait_for(lambda sink=sink: [int(r.key) for r in brokers.read(sink)] == list(range(400)))
