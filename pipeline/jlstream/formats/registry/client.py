"""Avro schemas by id, from a Confluent-compatible Schema Registry."""

import base64
import http.client
import ssl
from contextlib import closing
from typing import Any
from urllib.parse import quote, unquote, urlsplit

import orjson

from jlstream.errors import InputError, JlstreamError, OptionError
from jlstream.formats.options import DecodeOptions

_TIMEOUT_SECONDS = 5  # Decoding waits meanwhile, and a timeout costs only another try.
_MAX_SCHEMA_BYTES = 4 << 20  # A bound on memory, should the address be no registry's.
_SCHEMA_NOT_FOUND = 40403


class RegistryUnavailableError(JlstreamError):
    """The registry gives no answer now. The records are not at fault: decode them again later."""


class SchemaRegistryClient:
    """Asks the configured host alone: it follows no redirect, so the password goes nowhere else."""

    def __init__(self, url: str, options: DecodeOptions) -> None:
        self._url = urlsplit(url)
        self._name = f"the schema registry at {self._url.netloc.rpartition('@')[2]}"
        self._headers = {"Accept": "application/vnd.schemaregistry.v1+json, application/json"}
        username = options.schema_registry_username or unquote(self._url.username or "")
        password = options.schema_registry_password or unquote(self._url.password or "")
        if username:
            token = base64.b64encode(f"{username}:{password}".encode()).decode()
            self._headers["Authorization"] = f"Basic {token}"
        self._tls = _tls_context(options) if self._url.scheme == "https" else None

    def schemas(self, schema_id: int) -> list[str]:
        """Return a schema's text, after those that it refers to. InputError blames the record."""
        found: dict[str, str] = {}
        self._collect(f"/schemas/ids/{schema_id}", found, set())
        return list(found.values())

    def _collect(self, path: str, found: dict[str, str], seen: set[str]) -> None:
        seen.add(path)
        answer = self._get(path)
        try:
            if (kind := answer.get("schemaType", "AVRO")) != "AVRO":
                raise InputError(f"the record's schema is {kind!s:.20}, not Avro")
            for reference in answer.get("references", ()):
                subject = quote(reference["subject"], safe="")
                other = f"/subjects/{subject}/versions/{int(reference['version'])}"
                if other not in seen:
                    self._collect(other, found, seen)
            found[path] = answer["schema"]
        except (KeyError, TypeError):
            raise JlstreamError(f"{self._name} gave no schema for {path}.") from None

    def _get(self, path: str) -> dict[str, Any]:
        status, body = self._request(path)
        if status >= 500 or status in (408, 429):
            raise RegistryUnavailableError(f"{self._name} answered with status {status}")
        if status in (401, 403):
            raise JlstreamError(
                f"{self._name} refused the login (status {status}). "
                "Check schema_registry_username and schema_registry_password."
            )
        try:
            answer = orjson.loads(body)
        except orjson.JSONDecodeError:
            answer = None
        if isinstance(answer, dict) and status == 200:
            return answer
        if isinstance(answer, dict) and answer.get("error_code") == _SCHEMA_NOT_FOUND:
            raise InputError(f"{self._name} has no schema {path.rpartition('/')[2]}")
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
                connection.request("GET", self._url.path.rstrip("/") + path, headers=self._headers)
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
            raise RegistryUnavailableError(f"{self._name} does not answer: {error}") from None


def _tls_context(options: DecodeOptions) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=options.schema_registry_ca_file)
    except OSError as error:
        raise OptionError("source.schema_registry_ca_file", f"cannot be read: {error}") from None
