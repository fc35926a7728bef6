# From the repository's root: docker build -f deploy/Dockerfile -t rvsim:0.1.0 .
FROM python:3.11-slim-bookworm

COPY . /src
RUN pip install --no-cache-dir --constraint /src/constraints.txt /src/ \
    && useradd --create-home --uid 1000 rvsim \
    && install -d -o rvsim /home/rvsim/runs \
    && echo '{}' > /home/rvsim/ray_bootstrap_config.yaml

# Without the bootstrap file in its home, a Ray head asks cloud metadata addresses where it is.
ENV HOME=/home/rvsim \
    RAY_USAGE_STATS_ENABLED=0 \
    RAY_AUTH_MODE=token \
    RAY_task_oom_retries=2 \
    RAY_ENABLE_UV_RUN_RUNTIME_ENV=0 \
    OPENBLAS_NUM_THREADS=1 \
    OMP_NUM_THREADS=1

USER 1000
WORKDIR /home/rvsim
CMD ["rvsim", "--help"]
