"""The files in deploy/, without a container engine: each through its own validator, and the stack run natively.

It needs caddy, promtool, hadolint, systemd-analyze, openssl, Compose and PostgreSQL's server. All is on loopback.
"""

import json
import os
import re
import shutil
import socket
import ssl
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

import httpx

from benchmarks.tables import conclude, print_table, skip
from tests.support.faults.rig import Postgres, wait_for

DEPLOY = Path(__file__).resolve().parents[2] / "deploy"
PROP = str(Path(sys.executable).with_name("prop"))
TOOLS = ("caddy", "promtool", "hadolint", "systemd-analyze", "openssl")
CLIENT = "127.0.0.9"
Checks = Iterator[tuple[str, bool]]


def run(*command: object, **options: object) -> subprocess.CompletedProcess[str]:
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    if done.returncode:
        print(done.stdout, done.stderr, file=sys.stderr)
    return done


def validators(folder: Path) -> Checks:
    yield "hadolint accepts the Dockerfile", not run("hadolint", DEPLOY / "Dockerfile").returncode

    compose = ["docker-compose"] if shutil.which("docker-compose") else ["docker", "compose"]
    copy, example = shutil.copytree(DEPLOY, folder / "deploy"), (DEPLOY / "env.example").read_text()
    (copy / ".env").write_text(example)
    yield "Compose refuses to go on without a password", "set it in .env" in run(*compose, "config", cwd=copy).stderr
    (copy / ".env").write_text(example.replace("=\n", "=filled\n"))
    yield "Compose accepts its file", not run(*compose, "config", cwd=copy).returncode

    units = sorted((copy / "systemd").glob("prop-*"))
    for unit in units:
        unit.write_text(unit.read_text().replace("/opt/prop/bin/prop", PROP))
    done = run("systemd-analyze", "verify", *units)
    yield f"systemd-analyze accepts the {len(units)} units", not done.returncode and "prop-" not in done.stderr


def make_keys(folder: Path) -> None:
    """Make a signing key as docs/operations.md describes. It also serves for TLS here."""
    subject = ["-subj", "/CN=Example Trials Unit", "-addext", "subjectAltName=DNS:localhost"]
    usage = ["-addext", "keyUsage=critical,digitalSignature,nonRepudiation"]
    key = ["-newkey", "rsa:3072", "-nodes", "-keyout", "key.pem", "-out", "certificate.pem", "-days", "3650"]
    run("openssl", "req", "-x509", *key, *subject, *usage, cwd=folder, check=True)
    export = ["-inkey", "key.pem", "-in", "certificate.pem", "-out", "signing-key.p12", "-passout", "pass:a test"]
    run("openssl", "pkcs12", "-export", *export, cwd=folder, check=True)


def stack_run(folder: Path, stack: ExitStack) -> Checks:
    postgres = Postgres(folder / "postgresql")
    stack.callback(postgres.crash)
    make_keys(folder)
    with socket.create_server(("127.0.0.1", 0)) as free:
        domain = f"localhost:{free.getsockname()[1]}"
    environment = {key: value for key, value in os.environ.items() if not key.startswith("PROP_")} | {
        "PROP_ENVIRONMENT": "production",
        "PROP_DATA_DIR": str(folder / "data"),
        "PROP_DATABASE_URL": postgres.url,
        "PROP_SIGNING_KEY_FILE": str(folder / "signing-key.p12"),
        "PROP_SIGNING_KEY_PASSWORD": "a test",
        "PROP_DOMAIN": domain,
        "PROP_TLS_CERTIFICATE": str(folder / "certificate.pem"),
        "PROP_TLS_KEY": str(folder / "key.pem"),
        "XDG_CONFIG_HOME": str(folder),
        "XDG_DATA_HOME": str(folder),
    }

    def start(name: str, ready: str, *command: object) -> tuple[subprocess.Popen[bytes], str]:
        log = folder / f"{name}.log"
        process = stack.enter_context(
            subprocess.Popen(command, env=environment, stderr=stack.enter_context(log.open("w")))
        )
        stack.callback(process.kill)
        return process, wait_for(lambda: re.search(ready, log.read_text()), name)[0]

    yield "prop migrate makes the tables", not run(PROP, "migrate", env=environment).returncode
    token = json.loads(run(PROP, "user", "add", "first", "--role", "sponsor", "--json", env=environment).stdout)[
        "token"
    ]
    api, environment["PROP_UPSTREAM"] = start("api", r"127\.0\.0\.1:\d+", PROP, "serve", "--no-worker", "--port", "0")
    worker, _ = start("worker", "waiting for work", PROP, "worker")
    yield (
        "Caddy accepts its file",
        not run("caddy", "validate", "--config", DEPLOY / "Caddyfile", env=environment).returncode,
    )
    on_loopback = (DEPLOY / "Caddyfile").read_text().replace("admin off", "admin off\n\tdefault_bind 127.0.0.1")
    (folder / "Caddyfile").write_text(on_loopback)
    start("proxy", "serving initial configuration", "caddy", "run", "--config", folder / "Caddyfile")

    trust = ssl.create_default_context(cafile=folder / "certificate.pem")
    transport = httpx.HTTPTransport(verify=trust, local_address=CLIENT)
    http = stack.enter_context(httpx.Client(base_url=f"https://{domain}", transport=transport, timeout=120))
    answer = http.get("/v1/me", headers={"Authorization": f"Bearer {token}", "X-Forwarded-For": "192.0.2.1"})
    yield "A request passes through TLS", answer.is_success and "strict-transport-security" in answer.headers
    yield "It is ready", http.get("/ready").is_success

    def log(name: str) -> list[dict]:
        return [json.loads(line) for line in (folder / f"{name}.log").read_text().splitlines()]

    line = wait_for(lambda: [x for x in log("api") if x.get("request_id") == answer.headers["x-request-id"]], "the log")
    yield "The log has the client's real address, and not the one that it claims", line[0]["client"] == CLIENT
    yield "The proxy does not pass on /metrics", http.get("/metrics").status_code == 404
    metrics = httpx.get(f"http://{environment['PROP_UPSTREAM']}/metrics", trust_env=False, timeout=120).text
    yield "promtool accepts the metrics", not run("promtool", "check", "metrics", input=metrics).returncode
    yield "They count the worker", "\nprop_workers 1.0\n" in metrics

    unit = (DEPLOY / "systemd" / "prop-backup.service").read_text()
    script = re.findall(r"ExecStart=/bin/sh -c '(.*)'", unit)[0].replace("$$", "$").replace("%%", "%")
    script = script.replace("/opt/prop/bin/prop", PROP).replace("/var/lib/prop-backups", str(folder))
    run("sh", "-c", script, env=environment)
    yield "The backup unit's command writes a dated file", any(folder.glob("prop-2*Z.zip"))

    postgres.crash()
    yield (
        "Without its database it is alive, but not ready",
        [http.get(p).status_code for p in ("/health", "/ready")] == [200, 503],
    )
    postgres.start()
    yield "It is ready again without a restart", wait_for(lambda: http.get("/ready").is_success, "readiness")

    for process in (api, worker):
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(40)
    yield "SIGTERM stops the API and the worker", api.returncode in (0, -15) and worker.returncode == 0
    yield "Their logs are JSON, line by line", all("message" in line for line in log("api") + log("worker"))
    status = http.get("/v1/trials/T/records/doses?patient_id=SECRET").status_code
    wait_for(lambda: any(line["level"] == "error" for line in log("proxy")), "the proxy's log")
    yield "The proxy's error log holds no address", status == 502 and "SECRET" not in json.dumps(log("proxy"))


if __name__ == "__main__":
    if missing := [tool for tool in TOOLS if not shutil.which(tool)] + ["initdb"] * (not Postgres.programs()):
        skip(", ".join(missing))
    with ExitStack() as cleanup:
        scratch = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="prop-deployment-")))
        scratch.chmod(0o755)
        results = [*validators(scratch), *stack_run(scratch, cleanup)]
    print_table("The deployment files", ["Check", "Result"], [[name, "yes" if ok else "NO"] for name, ok in results])
    conclude([name for name, ok in results if not ok])
