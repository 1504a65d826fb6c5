# Two targets: `api`, which has no torch, and `worker`.
# The base needs Python 3.11 or newer, with venv, as `python3`.
ARG BASE_IMAGE=python:3.11-slim

FROM ${BASE_IMAGE} AS base
ENV PATH=/opt/lisco/bin:$PATH \
    PIP_NO_CACHE_DIR=1 \
    PYTHONUNBUFFERED=1 \
    LISCO_HOME=/var/lib/lisco
RUN python3 -m venv /opt/lisco \
    && useradd --uid 10001 --create-home --home-dir /var/lib/lisco lisco
WORKDIR /var/lib/lisco

# The build fetches a C compiler if the base has none. Only the wheel leaves this stage.
FROM base AS wheel
COPY pyproject.toml README.md /src/
COPY library/hatch_build.py /src/library/
COPY app /src/app
COPY lisco_core /src/lisco_core
COPY worker /src/worker
RUN pip wheel --no-deps --wheel-dir /wheel /src

FROM base AS api
COPY --from=wheel /wheel /wheel
RUN pip install "$(echo /wheel/*.whl)[cluster,tables,grid]"
USER 10001
EXPOSE 8000
CMD ["lisco", "serve", "--host", "0.0.0.0", "--port", "8000"]

FROM base AS worker
# Empty takes pip's own index, whose torch for Linux is a CUDA build.
ARG TORCH_INDEX_URL=
RUN pip install ${TORCH_INDEX_URL:+--index-url $TORCH_INDEX_URL} torch==2.13.0
COPY --from=wheel /wheel /wheel
RUN pip install "$(echo /wheel/*.whl)[train,cluster,tables]"
USER 10001
CMD ["lisco", "worker"]
