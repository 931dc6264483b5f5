"""As much of a Schema Registry as confluent-kafka's serializers and jlstream ask for."""

import json
import threading
import uuid
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import urlsplit


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        """Register a schema, or look it up."""
        schema = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        schemas = self.server.schemas
        if schema not in schemas:
            schemas.append(schema)
        number = schemas.index(schema) + 100
        subject, guid = urlsplit(self.path).path.split("/")[2], str(uuid.UUID(int=number))
        answer = schema | {"id": number, "guid": guid, "subject": subject, "version": number}
        for path in (f"ids/{number}", f"guids/{guid}"):
            self.server.answers[f"/schemas/{path}"] = answer
        self.server.answers[f"/subjects/{subject}/versions/{number}"] = answer
        self.reply(200, answer)

    def do_GET(self):
        path, query = urlsplit(self.path)[2:4]
        self.server.seen.append((self.path, self.headers["Authorization"]))
        body = self.server.answers.get(path, {"error_code": 40403})
        if body.get("schemaType") == "PROTOBUF" and query != "format=serialized":
            body = body | {"schema": 'syntax = "proto3";'}  # A registry's default is the text.
        self.reply(self.server.status or (404 if "error_code" in body else 200), body)

    def reply(self, status, body):
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass


@contextmanager
def serving_registry(tls=None):
    """Yield the server. `answers` maps a path to its body, and `status` overrules the status."""
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        server.schemas, server.answers, server.seen, server.status = [], {}, [], None
        server.url = f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
