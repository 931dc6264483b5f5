"""Schemas by id, from a Confluent-compatible Schema Registry."""

import base64
import http.client
import re
import ssl
from contextlib import closing, suppress
from typing import Any, NamedTuple
from urllib.parse import quote, unquote, urlsplit
from uuid import UUID

import orjson

from jlstream.errors import InputError, JlstreamError, OptionError
from jlstream.formats.options import DecodeOptions

_TIMEOUT_SECONDS = 5  # Decoding waits meanwhile, and a timeout costs only another try.
_MAX_SCHEMA_BYTES = 4 << 20  # A bound on memory, should the address be no registry's.
_SCHEMA_NOT_FOUND = 40403
_REFUSED_CERTIFICATE = re.compile("ALERT_.*(CERTIFICATE|UNKNOWN_CA|HANDSHAKE_FAILURE)")


class RegistryUnavailableError(JlstreamError):
    """The registry gives no answer now. The records are not at fault: decode them again later."""


class RegisteredSchema(NamedTuple):
    """A schema's kind, and its text after those that it refers to, by the names it uses."""

    kind: str
    texts: dict[str, str]


class SchemaRegistryClient:
    """Asks the configured host alone: it follows no redirect, so the login goes nowhere else."""

    def __init__(self, url: str, options: DecodeOptions) -> None:
        self._url = urlsplit(url)
        self._name = f"the schema registry at {self._url.netloc.rpartition('@')[2]}"
        self._headers = {"Accept": "application/vnd.schemaregistry.v1+json, application/json"}
        username = options.schema_registry_username or unquote(self._url.username or "")
        password = options.schema_registry_password or unquote(self._url.password or "")
        if options.schema_registry_token:
            self._headers["Authorization"] = f"Bearer {options.schema_registry_token.strip()}"
        elif username:
            token = base64.b64encode(f"{username}:{password}".encode()).decode()
            self._headers["Authorization"] = f"Basic {token}"
        self._tls = _tls_context(options) if self._url.scheme == "https" else None

    def schema(self, schema_id: int | UUID) -> RegisteredSchema:
        """Return a schema. InputError blames the record."""
        path = f"/schemas/{'guids' if isinstance(schema_id, UUID) else 'ids'}/{schema_id}"
        answer = self._get(path)
        kind = str(answer.get("schemaType", "AVRO"))
        # As a compiled descriptor: only protoc could read the text.
        query = "?format=serialized" if kind == "PROTOBUF" else ""
        texts: dict[str, str] = {}
        try:
            if kind != "JSON":
                self._collect("", self._get(path + query) if query else answer, query, texts, set())
        except (KeyError, TypeError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise JlstreamError(f"{self._name} gave no schema for {path}.") from None
        return RegisteredSchema(kind, texts)

    def _collect(
        self, name: str, answer: dict[str, Any], query: str, texts: dict[str, str], seen: set[str]
    ) -> None:
        for reference in answer.get("references") or ():
            subject = quote(reference["subject"], safe="")
            path = f"/subjects/{subject}/versions/{int(reference['version'])}{query}"
            if path not in seen:
                seen.add(path)
                self._collect(reference["name"], self._get(path), query, texts, seen)
        texts[name] = answer["schema"]

    def _get(self, path: str) -> dict[str, Any]:
        status, body = self._request(path)
        if status >= 500 or status in (408, 429):
            raise RegistryUnavailableError(f"{self._name} answered with status {status}")
        if status in (401, 403):
            raise JlstreamError(
                f"{self._name} refused the login (status {status}). "
                "Check schema_registry_username and _password, or schema_registry_token."
            )
        try:
            answer = orjson.loads(body)
        except orjson.JSONDecodeError:
            answer = None
        if isinstance(answer, dict) and status == 200:
            return answer
        if isinstance(answer, dict) and answer.get("error_code") == _SCHEMA_NOT_FOUND:
            raise InputError(f"{self._name} has no schema {urlsplit(path).path.rpartition('/')[2]}")
        raise JlstreamError(
            f"{self._name} does not answer as one (status {status}). Check schema_registry_url."
        )

    def _request(self, path: str) -> tuple[int, bytes]:
        host, port = self._url.hostname or "", self._url.port
        connection = (
            http.client.HTTPSConnection(host, port, timeout=_TIMEOUT_SECONDS, context=self._tls)
            if self._tls
            else http.client.HTTPConnection(host, port, timeout=_TIMEOUT_SECONDS)
        )
        try:
            with closing(connection):
                connection.connect()
                # Under TLS 1.3 a refusal of our certificate may be waiting, and only a read tells.
                with suppress(ssl.SSLEOFError, ConnectionError):
                    target = self._url.path.rstrip("/") + path
                    connection.request("GET", target, headers=self._headers)
                response = connection.getresponse()
                body = response.read(_MAX_SCHEMA_BYTES)
                if response.length and len(body) < _MAX_SCHEMA_BYTES:
                    raise http.client.IncompleteRead(body, response.length)
                return response.status, body
        except ssl.SSLCertVerificationError as error:
            raise JlstreamError(
                f"{self._name} is not trusted: {error.verify_message}. Set schema_registry_ca_file."
            ) from None
        except (OSError, http.client.HTTPException) as error:
            if _REFUSED_CERTIFICATE.search(str(getattr(error, "reason", ""))):
                raise JlstreamError(
                    f"{self._name} refused the connection: {error}. "
                    "Check schema_registry_cert_file and schema_registry_key_file."
                ) from None
            raise RegistryUnavailableError(f"{self._name} does not answer: {error}") from None


def _tls_context(options: DecodeOptions) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=options.schema_registry_ca_file)
    except OSError as error:
        raise OptionError("source.schema_registry_ca_file", f"cannot be read: {error}") from None
    if certificate := options.schema_registry_cert_file:
        password = options.schema_registry_key_password or ""  # With None, OpenSSL would prompt.
        try:
            context.load_cert_chain(certificate, options.schema_registry_key_file, password)
        except OSError as error:
            raise OptionError(
                "source.schema_registry_cert_file",
                f"cannot be used with schema_registry_key_file and _key_password: {error}",
            ) from None
    return context
