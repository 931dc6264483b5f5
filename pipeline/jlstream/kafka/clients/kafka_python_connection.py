"""Settings for kafka-python's clients, and the meaning of their faults."""

import difflib
import logging
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, __version__, errors
from kafka.net.sasl.oauth import AbstractTokenProvider

from jlstream.errors import OptionError
from jlstream.kafka.clients.kafka_python_public import PublicApi
from jlstream.kafka.errors import (
    KafkaError,
    OutOfRangeError,
    TruncatedError,
    login_refused,
    tls_refused,
    unreachable,
)
from jlstream.kafka.interface import Partition
from jlstream.kafka.oauth import access_token
from jlstream.kafka.options import KafkaOptions, SaslOptions, TlsOptions
from jlstream.options import check_choice

log = logging.getLogger("jlstream.stream.clients")

_DEFAULTS = {
    name: default
    for role in (KafkaAdminClient, KafkaConsumer, KafkaProducer)
    for name, default in role.DEFAULT_CONFIG.items()
}
_PROTOCOLS = ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL")
_LOGIN_FAULTS = (errors.SaslAuthenticationFailedError, errors.UnsupportedSaslMechanismError)
_TLS_FAULTS = ("CERTIFICATE_VERIFY_FAILED", "_ALERT_")


class _ConnectionErrorHandler(logging.Handler):
    """Keeps why the last connection failed. The library only logs that, at every retry.

    There is one for the process, written by the IO threads of all its clients.
    """

    latest: BaseException | None = None

    def emit(self, record: logging.LogRecord) -> None:
        failed = str(record.msg).startswith(("Connection failed", "Bootstrap connection to"))
        # The last try may be cut short by the deadline, and must not hide a refusal before it.
        refused = isinstance(self.latest, _LOGIN_FAULTS) or _is_tls_fault(str(self.latest))
        if failed and not refused and isinstance(record.args, tuple):
            self.latest = next((a for a in record.args if isinstance(a, BaseException)), None)


class _TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    """Called on a client's IO thread, at each login."""

    def __init__(self, login: SaslOptions) -> None:
        self._login = login

    def token(self) -> str:
        try:
            return access_token(self._login).text
        except KafkaError as error:  # The next client to be opened raises it, if it is final.
            raise errors.KafkaConnectionError(str(error)) from None

    def extensions(self) -> dict[str, str]:
        return dict(self._login.extensions)


_complaints = _ConnectionErrorHandler()
logging.getLogger("kafka").addHandler(_complaints)
logging.getLogger("kafka").propagate = False


@cache
def library_api() -> PublicApi:
    """Return the library's private interface if it is as expected, or else warn and do without."""
    try:
        from jlstream.kafka.clients.kafka_python_private import PrivateApi

        return PrivateApi()
    except Exception as error:
        log.warning(
            "kafka-python %s is not as jlstream expects inside (%s), so only its public interface "
            "is used. Reading is slower, a refused login may look like an outage, a deleted "
            "topic may be made again, and an unclean leader election may go unnoticed. Install "
            "kafka-python 3.0.13, or use `client: confluent-kafka`.",
            *(__version__, error),
        )
        return PublicApi()


def connect(role: Any, options: KafkaOptions, **settings: object) -> Any:
    """Return a client of the class `role`. The user's `client_options` have the last word."""
    api, networks = library_api(), []

    def network(**config: object) -> Any:
        networks.append(api.open_network(role.DEFAULT_CONFIG["kafka_client"], config))
        return networks[-1]

    every = _connection(options) | settings | _passed_through(options) | {"kafka_client": network}
    _complaints.latest = None
    try:
        with translated(options):
            return role(**{name: every[name] for name in every if name in role.DEFAULT_CONFIG})
    except BaseException as error:
        for failed in networks:  # The library would leave its thread and sockets behind.
            failed.close()
        if options.client_options and isinstance(error, TypeError | ValueError):
            raise OptionError("source.client_options", f"has a bad value: {error}") from None
        raise


@contextmanager
def translated(options: KafkaOptions) -> Iterator[None]:
    """Raise the library's faults as ours."""
    try:
        yield
    except errors.KafkaError as error:
        raise _translate(options, error) from error


def _translate(options: KafkaOptions, error: Exception) -> Exception:
    if isinstance(error, errors.OffsetOutOfRangeError):
        return OutOfRangeError(str(error))
    if isinstance(error, errors.LogTruncationError):
        forks = error.divergent_offsets.items()
        return TruncatedError({Partition(*part): at.offset if at else None for part, at in forks})
    if isinstance(error, errors.KafkaConfigurationError):
        return OptionError("source.client_options", f"is refused by kafka-python: {error}")
    if isinstance(error, errors.KafkaTimeoutError | errors.NodeNotReadyError):
        error = _complaints.latest if isinstance(_complaints.latest, Exception) else error
    detail = str(error).removeprefix("KafkaConnectionError: ")
    if isinstance(error, _LOGIN_FAULTS):
        return login_refused(options, detail)
    if _is_tls_fault(detail):
        return tls_refused(options, detail)
    if isinstance(error, errors.UnknownBrokerIdError):  # As while a leader stops or starts.
        return unreachable(options, "a partition has no leader")
    if "Unable to bootstrap" in detail:  # A listener for TLS or SASL just hangs up on others.
        return unreachable(options, "no answer; if it is up, check `tls` and `sasl`")
    if isinstance(error, errors.RetriableError | errors.Cancelled | OSError):
        return unreachable(options, detail)
    return KafkaError(f"Kafka at {options.servers}: {detail}")


def _is_tls_fault(detail: str) -> bool:
    return any(fault in detail for fault in _TLS_FAULTS)


def _connection(options: KafkaOptions) -> dict[str, object]:
    settings: dict[str, object] = {
        "bootstrap_servers": options.servers.split(","),
        "security_protocol": options.security_protocol,
        "client_id": "jlstream",
        "bootstrap_timeout_ms": 3000,
        "reconnect_backoff_max_ms": 2000,
        "allow_auto_create_topics": False,
        "metrics_enabled": False,
    }
    if options.sasl:
        settings["sasl_mechanism"] = options.sasl.mechanism
    if options.sasl and options.sasl.token_url:
        access_token(options.sasl)  # Here its faults are raised, where the library would hide them.
        settings["sasl_oauth_token_provider"] = _TokenProvider(options.sasl)
    elif options.sasl:
        settings["sasl_plain_username"] = options.sasl.username
        settings["sasl_plain_password"] = options.sasl.password
    if isinstance(options.tls, TlsOptions):
        _check_pem(options.tls)
        files = {
            "ssl_cafile": options.tls.ca_file,
            "ssl_certfile": options.tls.cert_file,
            "ssl_keyfile": options.tls.key_file,
            "ssl_password": options.tls.key_password,
        }
        settings |= {name: str(value) for name, value in files.items() if value}
    return settings


def _check_pem(tls: TlsOptions) -> None:
    """Refuse files that do not load, which the library would take for a broker that is down."""
    try:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        if tls.ca_file:
            context.load_verify_locations(tls.ca_file)
        if tls.cert_file:
            context.load_cert_chain(tls.cert_file, tls.key_file, lambda: tls.key_password or "")
    except ssl.SSLError as error:
        raise OptionError(
            "source.tls", f"does not load ({error}). Use PEM files, and check key_password."
        ) from None


def _passed_through(options: KafkaOptions) -> dict[str, object]:
    for name in options.client_options:
        if name.replace(".", "_") not in _DEFAULTS:
            near = difflib.get_close_matches(name, _DEFAULTS, n=1)
            mend = f" Did you mean {near[0]}?" if near else ""
            raise OptionError(f"source.client_options.{name}", f"is unknown to kafka-python.{mend}")
    given = options.client_options.items()
    return {name.replace(".", "_"): _typed(name, value) for name, value in given}


def _typed(name: str, value: object) -> object:
    """Return a value in its setting's type. The library checks none, and fails far from here."""
    key, own = f"source.client_options.{name}", name.replace(".", "_")
    default, text = _DEFAULTS[own], str(value)
    if own == "security_protocol":  # Any other word would mean no TLS and no login.
        check_choice(key, text.upper(), _PROTOCOLS)
        return text.upper()
    if isinstance(default, bool):
        check_choice(key, text.lower(), ("true", "false"))
        return text.lower() == "true"
    if isinstance(default, int | float) or own.endswith("_bytes"):
        try:
            return int(value if isinstance(value, float) else text)
        except (ValueError, OverflowError):
            raise OptionError(key, f"is {value!r}. Use a whole number.") from None
    return text if isinstance(default, str) or own == "client_id" else value
