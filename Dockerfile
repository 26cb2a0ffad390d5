FROM python:3.11-slim-bookworm AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /src
COPY requirements-cluster.lock ./
RUN python -m venv /opt/fewfit \
    && /opt/fewfit/bin/pip install --require-hashes -r requirements-cluster.lock
COPY pyproject.toml README.md LICENSE ./
COPY core core
COPY service service
COPY migrations migrations
RUN /opt/fewfit/bin/pip install --no-deps .

FROM python:3.11-slim-bookworm
# OpenShift runs the image as a user of its own choosing, in group 0.
RUN useradd --uid 10001 fewfit \
    && install --directory --owner fewfit --group 0 --mode 0770 /data
COPY --from=build /opt/fewfit /opt/fewfit
ENV PATH=/opt/fewfit/bin:$PATH NUMBA_CACHE_DIR=/opt/kernels PYTHONUNBUFFERED=1
# Each Dask worker copies the kernels to a folder of its own, since numba must be able to write it.
ENV DASK_DISTRIBUTED__WORKER__PRELOAD="['fewfit_service.worker.kernel_cache']"
# Compiles the kernels now, for every user to read. A different processor compiles them again.
RUN python -c "import fewfit; fewfit.warm_up()" && chmod -R a+rX /opt/kernels
USER 10001
# SQLite's file lands here, unless FEWFIT_DATABASE_URL names another database.
WORKDIR /data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s \
    CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8000); c.request('GET', '/health/ready'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["fewfit"]
CMD ["serve", "--host", "0.0.0.0"]
