# One image for the scheduler, the workers and the job. From the top of the repository:
#   docker build -f deploy/Dockerfile -t dslsdp:0.5.0 .
# BASE is any Debian-like image with Python 3.11 or later and its venv module.
ARG BASE=python:3.12-slim

FROM $BASE AS build
# With --build-arg MORE=,torch the image can use a GPU.
ARG MORE=
COPY pyproject.toml README.md LICENSE /src/
COPY dslsdp /src/dslsdp
# The compiled kernels are tied to the times of their source files, which layers round to seconds.
RUN python3 -m venv /opt/dslsdp \
    && /opt/dslsdp/bin/pip install --no-cache-dir \
        "/src[azure,convert,delta,gcs,h5ad,hub,lance,plot,s3,safetensors$MORE]" \
    && find /opt/dslsdp -path "*/dslsdp/core/kernels/*.py" -exec touch -t 202001010000 {} + \
    && /opt/dslsdp/bin/python -m dslsdp.core.kernels

FROM $BASE
COPY --from=build /opt/dslsdp /opt/dslsdp
RUN useradd --uid 10001 --no-create-home --home-dir /tmp dslsdp
ENV PATH=/opt/dslsdp/bin:/usr/local/bin:/usr/bin:/bin HOME=/tmp PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /tmp
CMD ["dslsdp", "--help"]
