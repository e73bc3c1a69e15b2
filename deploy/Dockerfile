# From the repository's root: docker build --file deploy/Dockerfile --tag prop-trial .
FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/prop \
    && /opt/prop/bin/pip install --no-cache-dir --constraint requirements.lock .

FROM python:3.11-slim-bookworm
# Debian keeps only the latest version of each package, so a pin would soon break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends \
        fonts-dejavu-core fonts-noto-cjk fonts-noto-core libharfbuzz-subset0 libpango-1.0-0 libpangoft2-1.0-0 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --home-dir /var/cache/prop --shell /usr/sbin/nologin prop \
    && install --directory --owner prop --group prop --mode 0700 /var/lib/prop /var/cache/prop
COPY --from=build /opt/prop /opt/prop
# Compiled code is cached under HOME.
ENV PATH=/opt/prop/bin:$PATH \
    HOME=/var/cache/prop \
    PROP_DATA_DIR=/var/lib/prop \
    PROP_ENVIRONMENT=production
USER 10001:10001
WORKDIR /var/lib/prop
VOLUME ["/var/lib/prop", "/var/cache/prop"]
EXPOSE 8000
HEALTHCHECK --interval=30s --timeout=10s --start-period=60s \
    CMD ["python", "-c", "import urllib.request as u; u.build_opener(u.ProxyHandler({})).open('http://127.0.0.1:8000/ready', timeout=8)"]
ENTRYPOINT ["prop"]
CMD ["serve", "--host", "0.0.0.0"]
