"""The sections of a config, and the rules that span them."""

from dataclasses import dataclass, field

from jlstream.cluster.options import ClusterOptions
from jlstream.errors import OptionError
from jlstream.kafka.options import KafkaOptions, SinkOptions
from jlstream.options import IndexOptions, MonitorOptions, ProjectionOptions, StoreOptions
from jlstream.server.options import ServerOptions
from jlstream.sources.options import DeadLetterOptions, SourceOptions


@dataclass(frozen=True)
class Config:
    """What `jlstream run` does: fill a store from a source or over HTTP, or relay to a sink."""

    source: SourceOptions | None = None
    projection: ProjectionOptions = field(default_factory=ProjectionOptions)
    index: IndexOptions = field(default_factory=IndexOptions)
    store: StoreOptions | None = None
    sink: SinkOptions | None = None
    monitor: MonitorOptions = field(default_factory=MonitorOptions)
    dead_letters: DeadLetterOptions = field(default_factory=DeadLetterOptions)
    server: ServerOptions | None = None
    cluster: ClusterOptions | None = None

    def __post_init__(self) -> None:
        if self.cluster is not None:
            self._check_shard(self.cluster)
        if self.server and self.server.data_dir and (self.sink or self.cluster):
            raise OptionError("server.data_dir", "cannot stand beside `sink:` or `cluster:`.")
        if self.sink is not None:
            self._check_relay(self.sink)
        elif self.server and self.server.data_dir and not (self.store or self.source):
            self._check_storeless()
        elif self.store is None:
            raise OptionError(
                "store", "is missing. Add `store: {path: ./data}`, or a `sink:` for a relay."
            )
        if self.source is not None:
            self.dead_letters.check_source(self.source)
        elif self.server is None:
            raise OptionError(
                "source", "is missing. Add `source:` to ingest, `server:` to serve, or both."
            )
        elif self.dead_letters != DeadLetterOptions():
            raise OptionError(
                "dead_letters",
                "has no effect without `source:`: a bad HTTP write is refused. Remove it.",
            )

    def _check_storeless(self) -> None:
        for name in ("projection", "index", "monitor"):
            if (section := getattr(self, name)) != type(section)():
                raise OptionError(
                    name, "has no effect without `store:`: clients describe their collections."
                )

    def _check_relay(self, sink: SinkOptions) -> None:
        if self.store is not None:
            raise OptionError(
                "sink", "is set beside `store:`. Keep one, and run a second config for the other."
            )
        if not isinstance(self.source, KafkaOptions):
            raise OptionError("sink", "needs a Kafka source. For files, use `jlstream project`.")
        if self.source.group is None:
            raise OptionError("source.group", "is missing. Name the consumer group of the relays.")
        if self.projection.seed is None:
            raise OptionError(
                "projection.seed",
                "is missing. A relay stores no seed, so give every relay the same one.",
            )
        if self.projection.input_dim is None:
            raise OptionError(
                "projection.input_dim",
                "is missing. Relays must agree on the map, so give the length of the vectors.",
            )
        if sink.topic == self.source.only_topic:
            raise OptionError("sink.topic", "is the source's topic. Use another.")
        if sink.topic == self.dead_letters.topic:
            raise OptionError("dead_letters.topic", "is the sink's topic. Use another.")
        for name in ("target_recall", "indexed_fields"):
            if getattr(self.index, name) is not None:
                raise OptionError(f"index.{name}", "has no effect on a relay. Remove it.")

    def _check_shard(self, cluster: ClusterOptions) -> None:
        if self.sink is not None:
            raise OptionError("cluster", "has no effect on a relay. Relays share source.group.")
        if not isinstance(self.source, KafkaOptions):
            raise OptionError("cluster", "needs a Kafka source, whose partitions are the shards.")
        _ = self.source.only_topic  # Which refuses several.
        if self.server is None:
            raise OptionError("cluster", "needs `server:`, through which the nodes ask each other.")
        if self.source.group is not None:
            raise OptionError("source.group", "is set beside cluster.group. Remove it.")
        for name in self.source.client_options:
            key, dotted = f"source.client_options.{name}", name.replace("_", ".")
            if dotted in ("client.id", "group.instance.id", "session.timeout.ms"):
                raise OptionError(key, "is set from `cluster:`. Remove it.")
            secures = dotted.startswith(("sasl.", "security.", "ssl."))
            if secures and self.source.client != "kafka-python":
                raise OptionError(
                    key,
                    "would not reach kafka-python, through which a shard finds the other nodes. "
                    "Use source.sasl and source.tls.",
                )
        if self.projection.seed is None:
            raise OptionError("projection.seed", "is missing. Give every node the same one.")
        if self.projection.input_dim is None:
            raise OptionError(
                "projection.input_dim",
                "is missing. Nodes must agree on the map, so give the length of the vectors.",
            )
        if self.dead_letters.path is not None:
            raise OptionError(
                "dead_letters.path",
                "cannot serve a shard, where each partition has its own file. "
                "Remove it, or use dead_letters.topic.",
            )
        if cluster.ca_file is not None and self.server.tls_cert is None:
            raise OptionError("cluster.ca_file", "has no effect without server.tls_cert.")
        cluster.own_address(self.server.host, self.server.port or 1)
