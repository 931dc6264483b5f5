"""Both client libraries keep the same promises, on real Kafka."""

import time
from contextlib import closing, suppress
from dataclasses import replace

import pytest
from kafka import TopicPartition

from jlstream.errors import OptionError
from jlstream.kafka import errors
from jlstream.kafka.clients import (
    kafka_python_connection,
    kafka_python_private,
    open_admin,
    open_consumer,
    open_producer,
)
from jlstream.kafka.interface import EpochOffset, GroupMembership, Partition
from jlstream.kafka.options import SaslOptions, TlsOptions
from tests.support.broker import PASSWORD, USER, free_ports, wait_for
from tests.support.stream import CLIENTS, points, source, transact

LOST_IN_THE_FALLBACK = (
    "test_reading_never_creates_a_topic",
    "test_a_wrong_password_is_final_and_is_not_shown",
)


@pytest.fixture(params=[*CLIENTS, "fallback"])
def client(request, monkeypatch):
    """Each library, and kafka-python again by its public interface alone."""
    if request.param != "fallback":
        yield request.param
        return
    if request.function.__name__ in LOST_IN_THE_FALLBACK:
        request.applymarker(pytest.mark.xfail(reason="only private names mend this", strict=False))
    monkeypatch.delattr(kafka_python_private, "PrivateApi")
    kafka_python_connection.library_api.cache_clear()
    yield "kafka-python"
    kafka_python_connection.library_api.cache_clear()


def admin(options):
    return closing(open_admin(options))


def consumer(options, membership=None):
    return closing(open_consumer(options, membership))


def producer(options, transactional_id=None):
    return closing(open_producer(options, transactional_id))


def at(topic, offsets):
    return {Partition(topic, number): EpochOffset(offset) for number, offset in offsets.items()}


def committed(member, topic, *numbers):
    found = member.committed([Partition(topic, number) for number in numbers])
    return {partition.number: place.offset for partition, place in found.items()}


def drain(reader, count):
    records = []
    wait_for(lambda: records.extend(reader.poll(1000, 0.2)) or len(records) >= count)
    return records


def joined(member):
    wait_for(lambda: member.poll(1, 1) == [] and member.assignment)
    return member.assignment


def survey(options):
    with admin(options) as asked:
        return asked.describe(options.topic)


def patiently(action):
    """Retry while a new cluster chooses its coordinators."""

    def attempt():
        with suppress(errors.UnreachableError):
            return [action()]

    return wait_for(attempt)[0]


def test_records_come_back_as_sent(broker, client):
    options = source(broker, broker.topic(), client)
    sent = [(b"a", b"\xff\x00", [("h", b"1")]), (None, b"", []), (b"a", None, [])]
    with producer(options) as writer, consumer(options) as reader:
        writer.send(options.topic, sent)
        writer.flush()
        reader.read_from(at(options.topic, {0: 0}))
        records = drain(reader, 3)
        assert [(r.key, r.value, list(r.headers)) for r in records] == sent
        assert [(r.topic, r.partition, r.offset) for r in records] == [
            (options.topic, 0, offset) for offset in range(3)
        ]
        assert abs(records[0].timestamp / 1000 - time.time()) < 600
        reader.read_from(at(options.topic, {0: 2}))
        assert [record.offset for record in drain(reader, 1)] == [2]


def test_the_libraries_agree_on_a_topic_and_on_where_keys_go(broker):
    topic = broker.topic(5)
    for client in CLIENTS:
        with producer(source(broker, topic, client)) as writer:
            writer.send(topic, [(key, value, []) for key, value in points(0, 50)])
            writer.flush()
    assert len({(record.key, record.partition) for record in broker.read(topic)}) == 50
    first, second = (survey(source(broker, topic, client)) for client in CLIENTS)
    assert first == second
    assert (sum(first.starts.values()), sum(first.ends.values())) == (0, 100)
    assert int(first.topic_id, 16)


@pytest.mark.parametrize("codec", ["gzip", "snappy", "lz4", "zstd"])
def test_compressed_topics_are_read(broker, client, codec):
    topic = broker.topic(compression_type=codec)  # The broker's own Java code compresses.
    broker.send(topic, points(0, 200), linger_ms=50)
    with consumer(source(broker, topic, client)) as reader:
        reader.read_from(at(topic, {0: 7}))
        assert [(r.key, r.value) for r in drain(reader, 193)] == points(7, 200)


def test_the_position_passes_markers_and_aborted_records(broker, client):
    topic = broker.topic()
    transact(broker, topic, (points(0, 2), True), (points(2, 5), False))
    with consumer(source(broker, topic, client)) as reader:
        reader.read_from(at(topic, {0: 0}))
        assert [record.key for record in drain(reader, 2)] == [b"0", b"1"]
        only = Partition(topic, 0)
        wait_for(lambda: reader.poll(10, 0.1) == [] and reader.positions([only])[only].offset == 7)
        reader.poll(10, 0.3)
        epoch = 0 if hasattr(kafka_python_private, "PrivateApi") else -1
        assert reader.positions([only]) == {only: (7, epoch)}


def test_an_offset_out_of_range_is_raised_not_reset(broker, client):
    options = source(broker, broker.topic(), client)
    with consumer(options) as reader:
        reader.read_from(at(options.topic, {0: 5}))
        with pytest.raises(errors.OutOfRangeError):
            drain(reader, 1)


def test_the_admin_creates_describes_and_commits(broker, client):
    options = source(broker, f"{broker.topic()}-made", client)
    with admin(options) as asked:
        asked.create(options.topic, 2)
        asked.create(options.topic, 3)
        assert asked.describe(options.topic).ends == {0: 0, 1: 0}
        assert asked.settings(options.topic)["cleanup.policy"] == "delete"
        patiently(lambda: asked.commit(options.group, {Partition(options.topic, 1): 4}))
    stored = broker.admin.list_group_offsets(options.group)[options.group]
    assert stored[TopicPartition(options.topic, 1)].offset == 4


def test_a_member_reads_its_share_only_from_the_offsets_it_is_given(broker, client):
    options = source(broker, broker.topic(2), client)
    broker.send(options.topic, points(0, 4), partition=1)
    with consumer(options, GroupMembership(options.group, "static-1")) as member:
        assert joined(member).partitions == {0, 1}
        assert member.poll(10, 0.3) == []
        assert patiently(lambda: committed(member, options.topic, 0, 1)) == {}
        member.read_from(at(options.topic, {0: 0, 1: 3}))
        assert [record.key for record in drain(member, 1)] == [b"3"]
        member.commit({Partition(options.topic, 1): 4})
        wait_for(
            lambda: member.poll(1, 0) == [] and committed(member, options.topic, 0, 1) == {1: 4}
        )


def test_a_group_with_members_refuses_an_outsiders_commit(broker, client):
    options = source(broker, broker.topic(), client)
    with consumer(options, GroupMembership(options.group)) as member, admin(options) as asked:
        joined(member)
        with pytest.raises(errors.KafkaError, match=r"(?i)unknown ?member"):
            patiently(lambda: asked.commit(options.group, {Partition(options.topic, 0): 1}))


def test_a_member_that_was_replaced_cannot_commit(broker, client):
    options, sink = source(broker, broker.topic(), client), broker.topic()
    with consumer(options, GroupMembership(options.group)) as old:
        joined(old)
        stale = old.generation()
    with consumer(options, GroupMembership(options.group)) as new:
        joined(new)
        with producer(options, sink) as writer, pytest.raises(errors.AbortedError):
            writer.send(sink, [(b"k", b"stale", [])])
            writer.flush()
            writer.commit(at(options.topic, {0: 9}), stale)
        with producer(options, sink) as writer:
            writer.send(sink, [(b"k", b"fresh", [])])
            writer.flush()
            writer.commit(at(options.topic, {0: 1}), new.generation())
        assert patiently(lambda: committed(new, options.topic, 0)) == {0: 1}
    assert [record.value for record in wait_for(lambda: broker.read(sink))] == [b"fresh"]


def test_a_transaction_commits_the_leader_epoch_with_the_offset(broker, client):
    options = source(broker, broker.topic(), client)
    offsets = {Partition(options.topic, 0): EpochOffset(7, 3)}
    with consumer(options, GroupMembership(options.group)) as member:
        joined(member)
        with producer(options, options.topic) as writer:
            writer.commit(offsets, member.generation())
        assert patiently(lambda: member.committed(offsets.keys())) == offsets


def test_a_transaction_that_was_fenced_is_an_abort_at_every_later_call(broker, client):
    options = source(broker, broker.topic(), client)
    with producer(options, options.topic) as old:
        old.send(options.topic, [(b"k", b"1", [])])
        old.flush()
        with producer(options, options.topic):
            for _ in range(2):
                with pytest.raises(errors.AbortedError):
                    old.send(options.topic, [(b"k", b"2", [])])
                    old.flush()
    assert broker.read(options.topic) == []


def test_a_producer_that_was_fenced_before_its_commit_still_closes(broker, client):
    options = source(broker, broker.topic(), client)
    with consumer(options, GroupMembership(options.group)) as member:
        joined(member)
        with producer(options, options.topic) as old:
            old.send(options.topic, [(b"k", b"1", [])])
            old.flush()
            with producer(options, options.topic), pytest.raises(errors.AbortedError):
                old.commit(at(options.topic, {0: 1}), member.generation())
        assert patiently(lambda: committed(member, options.topic, 0)) == {}


def test_reading_never_creates_a_topic(broker, client):
    options = source(broker, f"{broker.topic()}-missing", client)
    with consumer(options) as reader:
        reader.read_from(at(options.topic, {0: 0}))
        with suppress(errors.KafkaError):
            reader.poll(1, 0.5)
    broker.topic()  # The controller has now dealt with whatever was asked before.
    assert options.topic not in broker.admin.list_topics()


def test_a_record_too_large_for_the_topic_is_an_error(broker, client):
    options = source(broker, broker.topic(max_message_bytes=1000), client)
    with producer(options) as writer, pytest.raises(errors.KafkaError, match=r"(?i)too.?large"):
        writer.send(options.topic, [(b"k", bytes(2000), [])])
        writer.flush()


def test_a_broker_that_is_down_is_unreachable(broker, client):
    [port] = free_ports(1)
    with pytest.raises(errors.UnreachableError, match=f"127.0.0.1:{port} cannot be reached"):
        survey(source(broker, "any", client, bootstrap_servers=f"127.0.0.1:{port}"))


def test_client_options_pass_through_and_unknown_ones_are_named(broker, client):
    options = source(broker, broker.topic(), client)
    with consumer(
        replace(options, client_options={"client.id": "mine"}),
        GroupMembership("g-" + options.topic),
    ) as member:
        joined(member)
        [group] = broker.admin.describe_groups(["g-" + options.topic]).values()
        assert [each["client_id"] for each in group["members"]] == ["mine"]
    with pytest.raises(OptionError, match=r"fetch.min.bites"):
        survey(replace(options, client_options={"fetch_min_bites": 1}))


def test_client_options_may_be_text_as_in_a_properties_file(broker, client):
    quoted = {"fetch.min.bytes": "1", "session.timeout.ms": "30000", "check.crcs": "false"}
    quoted |= {"security.protocol": "plaintext", "client.id": 7}
    options = source(broker, broker.topic(), client, client_options=quoted)
    broker.send(options.topic, points(0, 1))
    with consumer(options) as reader:
        reader.read_from(at(options.topic, {0: 0}))
        assert drain(reader, 1)[0].key == b"0"
    for name in ("fetch.min.bytes", "check.crcs", "security.protocol"):
        with pytest.raises(OptionError, match=name):
            survey(replace(options, client_options={name: "much"}))


@pytest.fixture(scope="module")
def secured(broker):
    """Return options for a listener, on a topic with one record."""
    from kafka.admin import ScramMechanism, UserScramCredentialUpsertion

    for mechanism in (ScramMechanism.SCRAM_SHA_256, ScramMechanism.SCRAM_SHA_512):
        login = UserScramCredentialUpsertion(USER, mechanism, PASSWORD, 4096)
        broker.admin.alter_user_scram_credentials([login])
    topic = broker.topic()
    broker.send(topic, points(0, 1))

    def options(client, protocol, mechanism="PLAIN", password=PASSWORD, tls=None):
        mutual = (
            {"cert_file": broker.certificate, "key_file": broker.key} if protocol == "SSL" else {}
        )
        login = SaslOptions(mechanism=mechanism, username=USER, password=password)
        return source(
            broker,
            topic,
            client,
            bootstrap_servers=broker.addresses[protocol],
            sasl=login if "SASL" in protocol else None,
            tls="SSL" in protocol and (tls or TlsOptions(ca_file=broker.certificate, **mutual)),
        )

    return options


@pytest.mark.parametrize(
    ("protocol", "mechanism"),
    [
        ("SASL_PLAINTEXT", "PLAIN"),
        ("SASL_PLAINTEXT", "SCRAM-SHA-256"),
        ("SASL_SSL", "SCRAM-SHA-512"),
        ("SSL", "PLAIN"),
    ],
)
def test_sasl_and_tls_work(secured, client, protocol, mechanism):
    options = secured(client, protocol, mechanism)
    assert survey(options).ends == {0: 1}
    with consumer(options) as reader:
        reader.read_from(at(options.topic, {0: 0}))
        assert drain(reader, 1)[0].key == b"0"


@pytest.mark.parametrize("mechanism", ["PLAIN", "SCRAM-SHA-512"])
def test_a_wrong_password_is_final_and_is_not_shown(secured, client, mechanism):
    with pytest.raises(errors.KafkaError, match="refused the login of 'tester'") as caught:
        survey(secured(client, "SASL_PLAINTEXT", mechanism, password="wrong-secret"))
    assert not isinstance(caught.value, errors.UnreachableError)
    assert "wrong-secret" not in str(caught.value)


def test_an_untrusted_broker_and_bad_pem_files_are_final(secured, client, tmp_path):
    with pytest.raises(errors.KafkaError, match=r"TLS with Kafka .* failed"):
        survey(secured(client, "SASL_SSL", tls=True))
    (tmp_path / "junk.pem").write_text("junk")
    for name in ("junk.pem", "missing.pem"):
        with pytest.raises(OptionError, match=r"source\.tls"):
            survey(secured(client, "SASL_SSL", tls=TlsOptions(ca_file=tmp_path / name)))
