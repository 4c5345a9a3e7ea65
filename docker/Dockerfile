# A worker image. Build it from the top of the checkout; docs/cluster.md has the command.
ARG PYTHON=3.11
# It must be the version that launches the job, so it has no default.
ARG BEAM
FROM apache/beam_python${PYTHON}_sdk:${BEAM}
ARG BEAM

# numba uses its cache only on the kind of processor that filled it, so both name one kind: any
# x86-64 with AVX2. Otherwise a worker that differs from the build machine would compile again.
ENV NUMBA_CPU_NAME=x86-64-v3 NUMBA_CPU_FEATURES=+avx,+avx2,+fma,+bmi,+bmi2

COPY . /src/pointsketch
RUN pip install --no-cache-dir "/src/pointsketch[gcs,kafka,pubsub,s3]" "apache-beam==${BEAM}" \
    && python /src/pointsketch/docker/compile_kernels.py
