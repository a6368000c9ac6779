# Any image with Python 3.11 to 3.13, which the pins are for, its venv module, and glibc.
ARG BASE=python:3.12-slim-bookworm

FROM ${BASE} AS build
WORKDIR /src
COPY requirements.txt ./
RUN python -m venv /opt/book-sidecar \
    && /opt/book-sidecar/bin/pip install --no-cache-dir --no-deps --requirement requirements.txt
COPY pyproject.toml README.md ./
COPY sidecar sidecar
RUN /opt/book-sidecar/bin/pip install --no-cache-dir --no-deps . \
    && /opt/book-sidecar/bin/pip uninstall --yes setuptools pip

FROM ${BASE}
ARG BASE
ARG VERSION=""
ARG REVISION=""
ARG SOURCE=""
LABEL org.opencontainers.image.title="dydx-book-sidecar" \
      org.opencontainers.image.description="Order book monitor for dYdX v4 full nodes and the Indexer" \
      org.opencontainers.image.version="${VERSION}" \
      org.opencontainers.image.revision="${REVISION}" \
      org.opencontainers.image.source="${SOURCE}" \
      org.opencontainers.image.base.name="${BASE}"
COPY --from=build /opt/book-sidecar /opt/book-sidecar
RUN install -d -o 10001 -g 10001 /var/lib/book-sidecar
ENV PATH=/opt/book-sidecar/bin:$PATH \
    PYTHONDONTWRITEBYTECODE=1 \
    BOOK_SIDECAR_LISTEN=0.0.0.0:9877
USER 10001:10001
EXPOSE 9877
ENTRYPOINT ["book-sidecar"]
CMD ["run"]
