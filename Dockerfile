FROM python:3.12-slim-bookworm AS build
WORKDIR /src
COPY pyproject.toml README.md ./
COPY sidecar sidecar
# v4-proto depends on the protobuf compiler, which nothing uses at run time.
RUN python -m venv /opt/book-sidecar \
    && /opt/book-sidecar/bin/pip install --no-cache-dir . \
    && /opt/book-sidecar/bin/pip uninstall --yes grpcio-tools setuptools pip

FROM python:3.12-slim-bookworm
COPY --from=build /opt/book-sidecar /opt/book-sidecar
RUN install -d -o 10001 -g 10001 /var/lib/book-sidecar
ENV PATH=/opt/book-sidecar/bin:$PATH \
    PYTHONDONTWRITEBYTECODE=1 \
    BOOK_SIDECAR_LISTEN=0.0.0.0:9877
USER 10001:10001
EXPOSE 9877
ENTRYPOINT ["book-sidecar"]
CMD ["run"]
