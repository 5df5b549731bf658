# From the root of the repository: docker build -f deploy/Dockerfile -t tallygate .

FROM python:3.11-slim-bookworm AS build
WORKDIR /src
COPY . .
RUN python -m venv /opt/tallygate \
    && /opt/tallygate/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.11-slim-bookworm
RUN install -d -o 10001 -g 10001 -m 700 /data
COPY --from=build /opt/tallygate /opt/tallygate
ENV PATH=/opt/tallygate/bin:$PATH
ENV TALLYGATE_DATA_DIR=/data
ENV TALLYGATE_HTTP=0.0.0.0:8080
ENV TALLYGATE_ADMIN=0.0.0.0:8081
# With temporary files on the volume too, all the rest can be read-only.
ENV TMPDIR=/data
USER 10001:10001
WORKDIR /data
VOLUME /data
EXPOSE 8080 8081
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s \
    CMD ["python", "-c", "import http.client as h, sys; c = h.HTTPConnection('127.0.0.1:8080'); c.request('GET', '/v1/health'); sys.exit(c.getresponse().status != 200)"]
ENTRYPOINT ["tallygate"]
CMD ["serve"]
