# PostgreSQL, the API, a worker and a TLS proxy. docs/operations.md gives the steps; env.example lists what to set.
x-prop: &prop
  image: prop-trial
  restart: unless-stopped
  init: true
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 40s
  env_file: .env
  environment:
    PROP_DATABASE_URL: postgresql://prop@database/prop
    PGPASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    PROP_PUBLIC_URL: https://${PROP_DOMAIN:?set it in .env}
    PROP_SIGNING_KEY_FILE: /run/secrets/signing_key
    PROP_TRUSTED_PROXIES: 172.29.61.2
  secrets: [signing_key]
  volumes: ["data:/var/lib/prop", "cache:/var/cache/prop"]
  tmpfs: [/tmp]
  depends_on:
    database: {condition: service_healthy}

services:
  database:
    image: postgres:15-bookworm
    restart: unless-stopped
    environment:
      POSTGRES_USER: prop
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
      POSTGRES_INITDB_ARGS: --data-checksums
    # By default its log quotes the values of a statement that fails.
    command: [postgres, -c, log_error_verbosity=terse, -c, log_min_error_statement=panic]
    volumes: ["database:/var/lib/postgresql/data"]
    networks: [storage]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, prop]
      interval: 5s
      retries: 24

  api:
    <<: *prop
    build: {context: .., dockerfile: deploy/Dockerfile}
    command: [serve, --host, 0.0.0.0, --no-worker]
    networks: [storage, front]

  worker:
    <<: *prop
    pull_policy: never  # the image is the one that api builds
    command: [worker]
    networks: [storage, front]
    healthcheck: {disable: true}

  proxy:
    image: caddy:2
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    cap_add: [NET_BIND_SERVICE]
    security_opt: ["no-new-privileges:true"]
    environment:
      PROP_DOMAIN: ${PROP_DOMAIN:?set it in .env}
      PROP_UPSTREAM: api:8000
      PROP_TLS_CERTIFICATE: /run/secrets/tls_certificate
      PROP_TLS_KEY: /run/secrets/tls_key
    secrets: [tls_certificate, tls_key]
    volumes: ["./Caddyfile:/etc/caddy/Caddyfile:ro"]
    tmpfs: [/config, /data]
    ports: ["443:443"]
    networks:
      front: {ipv4_address: 172.29.61.2}
    depends_on: [api]

networks:
  storage: {internal: true}
  # The API believes X-Forwarded-For from the proxy's fixed address alone.
  front:
    ipam:
      config: [{subnet: 172.29.61.0/24, ip_range: 172.29.61.128/25, gateway: 172.29.61.1}]

secrets:
  signing_key: {file: secrets/signing-key.p12}
  tls_certificate: {file: secrets/tls-certificate.pem}
  tls_key: {file: secrets/tls-key.pem}

volumes:
  database: {}
  data: {}
  cache: {}
