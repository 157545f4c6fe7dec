# From the root of the repository:  docker build -f deploy/Dockerfile -t dask-schatten .
# The base image needs glibc and python3 (3.11 or later) with venv.
ARG BASE_IMAGE=python:3.13-slim

FROM ${BASE_IMAGE} AS build
ARG EXTRAS=s3,dashboard
COPY . /src
RUN python3 -m venv /opt/venv && /opt/venv/bin/pip install --no-cache-dir "/src[${EXTRAS}]"

FROM ${BASE_IMAGE}
COPY --from=build /opt/venv /opt/venv
ENV PATH=/opt/venv/bin:/usr/local/bin:/usr/bin:/bin
ENV PYTHONUNBUFFERED=1
# Only /tmp need be writable. The kernels are compiled on first use, for the processor they run on.
ENV HOME=/tmp
ENV NUMBA_CACHE_DIR=/tmp/numba
WORKDIR /tmp
# A number, because Kubernetes cannot check runAsNonRoot against a name.
USER 10001:10001
ENTRYPOINT ["dask-schatten"]
CMD ["--help"]
