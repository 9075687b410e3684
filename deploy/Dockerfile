# One image for the scheduler, the workers and the job. From the top of the repository:
#   docker build -f deploy/Dockerfile -t dslsdp:0.1.0 .
FROM python:3.12-slim AS build
COPY pyproject.toml README.md LICENSE /src/
COPY dslsdp /src/dslsdp
RUN python -m venv /opt/dslsdp \
    && /opt/dslsdp/bin/pip install --no-cache-dir "/src[s3,convert,plot]"

FROM python:3.12-slim
COPY --from=build /opt/dslsdp /opt/dslsdp
RUN useradd --uid 10001 --no-create-home --home-dir /tmp dslsdp
ENV PATH=/opt/dslsdp/bin:$PATH HOME=/tmp PYTHONUNBUFFERED=1
# Dask's workers otherwise hand every freed buffer back to the system, and read at half the speed.
ENV MALLOC_TRIM_THRESHOLD_=67108864 MALLOC_MMAP_THRESHOLD_=8388608
USER 10001:10001
WORKDIR /tmp
CMD ["dslsdp", "--help"]
