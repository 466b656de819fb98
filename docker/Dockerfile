# Build from the project's root:
#   docker build -f docker/Dockerfile --target cpu -t ilap:cpu .
#   docker build -f docker/Dockerfile --target cuda -t ilap:cuda .
FROM python:3.11-slim AS base
ENV PATH=/opt/venv/bin:$PATH PIP_NO_CACHE_DIR=1 PYTHONUNBUFFERED=1 ILAP_CACHE_DIR=/ilap/runs/.cache
# The install is read-only, and the volume outlasts the container.
ENV NUMBA_CACHE_DIR=/ilap/runs/.cache/numba
RUN python -m venv /opt/venv && useradd --create-home --uid 1000 ilap && install -d -o ilap /ilap /ilap/runs
COPY scripts/constraints.txt /src/
WORKDIR /ilap
ENTRYPOINT ["ilap"]
CMD ["--help"]

FROM scratch AS source
COPY pyproject.toml README.md LICENSE /
COPY conf /conf
COPY ilap_torch /ilap_torch

# On Linux, PyPI's torch carries the CUDA libraries. The host supplies only the driver: 580 or later, for CUDA 13.
FROM base AS cuda
# It carries Triton too, which builds each kernel's launcher with a C compiler.
RUN apt-get update && apt-get install --yes --no-install-recommends gcc libc6-dev && rm -rf /var/lib/apt/lists/*
RUN pip install --constraint /src/constraints.txt torch
COPY --from=source / /src/
RUN pip install --constraint /src/constraints.txt "/src[joblib,serve]"
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility TRITON_CACHE_DIR=/ilap/runs/.cache/triton
USER ilap

FROM base AS cpu
RUN pip install --constraint /src/constraints.txt --index-url https://download.pytorch.org/whl/cpu torch
COPY --from=source / /src/
RUN pip install --constraint /src/constraints.txt "/src[joblib,serve]"
USER ilap
