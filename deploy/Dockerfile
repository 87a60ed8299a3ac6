# From the repository's root: docker build -f deploy/Dockerfile -t regfleet .
FROM python:3.11-slim AS build
ARG EXTRAS=dnp3,modbus,notify,ocpp,postgres,sunspec
COPY pyproject.toml README.md /source/
COPY regfleet /source/regfleet
COPY examples /source/examples
RUN python -m venv /opt/regfleet && /opt/regfleet/bin/pip install --no-cache-dir "/source[$EXTRAS]"

FROM python:3.11-slim
COPY --from=build /opt/regfleet /opt/regfleet
RUN useradd --uid 10001 --user-group --home-dir /var/lib/regfleet regfleet \
    && install -d -o regfleet -g regfleet -m 750 /var/lib/regfleet
# A published port cannot reach the container's own loopback.
ENV PATH=/opt/regfleet/bin:$PATH REGFLEET_STATE_DIR=/var/lib/regfleet REGFLEET_HTTP_HOST=0.0.0.0
USER 10001:10001
WORKDIR /var/lib/regfleet
EXPOSE 9410
HEALTHCHECK --interval=15s --timeout=5s --start-period=60s \
    CMD ["python", "-c", "import http.client as h, os; c = h.HTTPConnection('127.0.0.1', int(os.environ.get('REGFLEET_HTTP_PORT', 9410))); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["regfleet"]
CMD ["run"]
