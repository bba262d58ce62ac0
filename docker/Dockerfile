ARG BASE=debian:trixie-slim
FROM ${BASE}

# DOLFINx compiles each form with the C compiler at run time.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates gcc libc6-dev python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*

ENV PATH=/opt/venv/bin:$PATH OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
WORKDIR /opt/vardisc
COPY requirements-binary.txt requirements-numba.txt requirements-plot.txt ./
RUN python3 -m venv /opt/venv \
    && pip install --no-cache-dir -r requirements-binary.txt -r requirements-numba.txt -r requirements-plot.txt
COPY pyproject.toml README.md LICENSE ./
COPY vardisc_dolfinx vardisc_dolfinx
RUN pip install --no-cache-dir --no-deps --no-build-isolation . \
    && rm -rf build vardisc_dolfinx vardisc_dolfinx.egg-info
# Numba reads only a cache that it could write to, so this one is open to any --user.
ENV NUMBA_CACHE_DIR=/opt/numba-cache
RUN python -m vardisc_dolfinx.precompile && chmod -R a+rwX /opt/numba-cache
COPY demos demos

RUN useradd --create-home --uid 1000 vardisc && install -d -o vardisc /output
USER vardisc
# The caches work for any --user.
ENV XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/matplotlib
CMD ["mpirun", "-n", "2", "python", "demos/dirichlet.py", "--sizes", "16", "32", "64", "128", "--output", "/output"]
