# From the repository's root: docker build -f docker/Dockerfile -t jlstream .
#
# The image reads /etc/jlstream/jlstream.yaml, which needs KAFKA_BOOTSTRAP_SERVERS and
# JLSTREAM_API_KEY; or mount your own over it. With another port, set JLSTREAM_PORT for the health
# check. With server.tls_cert, change that check, and the probes in kubernetes.yaml, to HTTPS.

FROM python:3.11-trixie AS build
WORKDIR /src
COPY pyproject.toml setup.py README.md LICENSE ./
COPY pipeline pipeline
# The C extensions are optional to pip, so the import makes sure that they were built.
RUN python -m venv /opt/jlstream \
    && /opt/jlstream/bin/pip install --no-cache-dir ".[avro,confluent,protobuf]" \
    && /opt/jlstream/bin/python -c "import jlstream.projection.native._kernel, jlstream.store._rows" \
    && /opt/jlstream/bin/pip uninstall --yes pip setuptools

FROM python:3.11-slim-trixie
COPY --from=build /opt/jlstream /opt/jlstream
COPY docker/jlstream.yaml /etc/jlstream/jlstream.yaml
RUN install -d -o 10001 -g 10001 /var/lib/jlstream
ENV PATH=/opt/jlstream/bin:$PATH JLSTREAM_PORT=6333
USER 10001:10001
WORKDIR /var/lib/jlstream
VOLUME /var/lib/jlstream
EXPOSE 6333
HEALTHCHECK --interval=15s --timeout=5s --start-period=2m \
    CMD ["python", "-c", "import http.client, os; c = http.client.HTTPConnection('127.0.0.1', int(os.environ['JLSTREAM_PORT'])); c.request('GET', '/healthz'); assert c.getresponse().status == 200"]
ENTRYPOINT ["jlstream"]
CMD ["run", "/etc/jlstream/jlstream.yaml", "--log-format", "json"]
