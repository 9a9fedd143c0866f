# gprisk with ngspice, for the CPU. For an NVIDIA GPU, add --build-arg TORCH=cuda.
FROM python:3.11-slim-bookworm

SHELL ["/bin/bash", "-o", "pipefail", "-c"]
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 MPLCONFIGDIR=/tmp/matplotlib

# Debian keeps only the newest build of a package, so a pinned version would soon not install.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ngspice \
    && rm -rf /var/lib/apt/lists/*

# On Linux, torch==2.13.0 alone is a CUDA build: only the index chooses the one for the CPU. For a
# card or a driver that needs another build, find its index at
# https://pytorch.org/get-started/locally/, and add --build-arg TORCH_CUDA_INDEX=THAT_INDEX.
ARG TORCH=cpu
ARG TORCH_CPU_INDEX=https://download.pytorch.org/whl/cpu
ARG TORCH_CUDA_INDEX=
RUN case "$TORCH" in \
        cpu) pip install --index-url "$TORCH_CPU_INDEX" torch==2.13.0 ;; \
        cuda) pip install ${TORCH_CUDA_INDEX:+--index-url "$TORCH_CUDA_INDEX"} torch==2.13.0 ;; \
        *) echo "TORCH is $TORCH. Give cpu or cuda." >&2; exit 1 ;; \
    esac

WORKDIR /opt/gprisk
COPY pyproject.toml README.md ./
COPY gprisk gprisk
COPY examples examples
RUN pip install ".[dask,excel,parquet]" \
    && useradd --create-home --uid 1000 gprisk \
    && install -d -o gprisk /study

USER 1000
WORKDIR /study
ENTRYPOINT ["gprisk"]
CMD ["--help"]
