import json
import logging
import uuid

import pytest
from hypothesis import given
from hypothesis import strategies as st
from prometheus_client.parser import text_string_to_metric_families
from sqlalchemy import text

from app.db.database import Database
from app.http.rate_limit import RateLimit, client_of
from app.operations.logs import JsonFormatter
from tests.support.harness import PASSWORD, TestClient, ok, on_sqlite_only, refused
from tests.support.stand_ins import TELLTALE


@pytest.fixture
def log(caplog):
    caplog.set_level(logging.INFO, "app")
    caplog.handler.setFormatter(JsonFormatter())
    return lambda: [json.loads(line) for line in caplog.text.splitlines()]


def metrics(unit):
    families = text_string_to_metric_families(unit.http.get("/metrics").text)
    samples = (sample for family in families for sample in family.samples)
    return {(sample.name, *(value for _, value in sorted(sample.labels.items()))): sample.value for sample in samples}


def test_it_is_alive_but_not_ready_while_the_database_is_away(unit, tmp_path, monkeypatch):
    assert ok(unit.http.get("/ready")) == {"status": "ready"}
    assert metrics(unit)["prop_database_up",] == 1
    monkeypatch.setattr(unit.service, "database", Database(f"sqlite:///{tmp_path}/absent/prop.sqlite3"))
    assert ok(unit.http.get("/health")) == {"status": "ok"}
    assert "not answering" in refused(unit.http.get("/ready"), 503)["detail"]
    assert metrics(unit)["prop_database_up",] == 0


def test_it_is_not_ready_once_another_version_has_migrated_the_database(unit):
    with unit.service.database.writing("test") as session:
        session.connection().execute(text("UPDATE alembic_version SET version_num = '9999'"))
    assert "another version" in refused(unit.http.get("/ready"), 503)["detail"]


def test_metrics_follow_the_queue_and_the_workers(unit):
    unit.register_small()
    unit.enrol(4)
    ok(unit.data_manager.post("analyses/1/lock"))
    unit.clock.advance(seconds=90)
    names = ("prop_unfinished_runs", "prop_oldest_unfinished_run_seconds", "prop_workers", "prop_failed_analyses")
    assert [metrics(unit)[name,] for name in names] == [1, 90, 0, 0]
    unit.script.error = ValueError("no fit")
    unit.work()
    assert [metrics(unit)[name,] for name in names] == [0, 0, 1, 1]
    unit.clock.advance(minutes=2)
    assert metrics(unit)["prop_workers",] == 0


@on_sqlite_only
def test_a_client_cannot_add_labels_to_the_metrics(unit):
    for number in range(3):
        unit.sponsor.get(f"/trials/trial-{number}")
        unit.http.request(f"VERB{'X' * number}", f"/nowhere/{number}")
    counts = {key[1:]: value for key, value in metrics(unit).items() if key[0] == "prop_http_requests_total"}
    assert counts == {("GET", "/v1/trials/{trial_id}", "404"): 3, ("other", "unmatched", "404"): 3}


@on_sqlite_only
def test_metrics_need_their_token_if_one_is_set(make_unit):
    unit = make_unit(metrics_token="scraper")
    for headers in ({}, {"Authorization": f"Bearer {unit.admin.token}"}, {"Authorization": b"Bearer \xe9"}):
        refused(unit.http.get("/metrics", headers=headers), 401)
    assert "prop_workers" in unit.http.get("/metrics", headers={"Authorization": "Bearer scraper"}).text


@on_sqlite_only
def test_the_log_and_the_metrics_hold_no_patient_result_or_secret(unit, log):
    unit.register_small()
    unit.script.unsafe = {"r8"}
    ok(unit.randomiser.post("randomisations", {"patient_id": "SECRET-PATIENT"}))
    unit.enrol(3)
    ok(unit.data_manager.get("records/patients", patient_id="SECRET-PATIENT"))
    refused(unit.data_manager.post("records/doses", [{"patient_id": "SECRET-PATIENT"}], reason="SECRET-REASON"), 422)
    unit.sponsor.request("GET", "/patients/SECRET-PATIENT", headers={"X-Request-ID": "SECRET-PATIENT"})
    unit.nobody.post("/login", {"name": "SECRET-NAME", "password": PASSWORD})
    unit.decide(1)
    unit.sponsor.post("arms/r8/activation")
    told = json.dumps(log()) + unit.http.get("/metrics").text
    assert "/v1/trials/{trial_id}/analyses/{number}/adoption" in json.dumps(log())
    for secret in ("SECRET", "r8", str(TELLTALE)[4:], PASSWORD, unit.sponsor.token):
        assert secret not in told


@on_sqlite_only
def test_neither_tells_whether_the_allocation_has_changed(unit, log):
    unit.register_small()
    tag = unit.randomiser.get("allocation").headers["ETag"]
    assert unit.randomiser.request("GET", "allocation", headers={"If-None-Match": tag}).status_code == 304
    assert [line["status"] for line in log() if line.get("route", "").endswith("/allocation")] == [200, 200]
    assert metrics(unit)["prop_http_requests_total", "GET", "/v1/trials/{trial_id}/allocation", "200"] == 2


@on_sqlite_only
def test_a_failure_is_logged_under_the_id_that_the_client_gets(unit, log, monkeypatch):
    monkeypatch.setattr("app.service.trial.trials.list_trials", lambda *_: float("SECRET"))
    response = unit.sponsor.get("/trials")
    failure, request = (line for line in log() if line.get("request_id") == response.headers["X-Request-ID"])
    assert "ValueError" in failure["message"] and "SECRET" not in failure["message"]
    assert (request["route"], request["status"], request["user"]) == ("/v1/trials", 500, "sponsor")
    own = str(uuid.uuid4())
    assert unit.http.get("/health", headers={"X-Request-ID": own}).headers["X-Request-ID"] == own


def test_a_library_cannot_put_values_in_the_log(log):
    try:
        float("SECRET")
    except ValueError:
        for name in ("weasyprint", "uvicorn.error", "app.anything"):
            logging.getLogger(name).exception("It failed" if name.startswith("app") else "Bad value SECRET")
    logging.getLogger("uvicorn.error").warning("Bad header %s", "SECRET")
    assert [line.get("error", "")[:19] for line in log()] == ["builtins.ValueError"] * 3 + [""]
    assert "SECRET" not in json.dumps(log())


@on_sqlite_only
def test_one_address_is_slowed_and_another_is_not(make_unit):
    unit = make_unit(requests_per_minute=3)
    first, second = (TestClient(unit.http.app, client=(host, 1)) for host in ("192.0.2.1", "192.0.2.2"))
    assert [first.get("/v1/me").status_code for _ in range(3)] == [401] * 3
    response = first.get("/v1/me")
    refused(response, 429, "throttled")
    assert 1 <= int(response.headers["Retry-After"]) <= 20 and response.headers["X-Request-ID"]
    refused(second.get("/v1/me"), 401)


@on_sqlite_only
def test_a_browser_that_is_slowed_gets_a_page_but_never_from_the_api(make_unit):
    unit, browser = make_unit(requests_per_minute=1), {"Accept": "text/html"}
    assert unit.http.get("/login", headers=browser).status_code == 200
    page = unit.http.get("/login", headers=browser)
    assert (page.status_code, page.headers["content-type"]) == (429, "text/html; charset=utf-8")
    assert f"Try again in {page.headers['Retry-After']} seconds" in page.text
    assert "Go to the start page" in page.text and "Log in" not in page.text
    refused(unit.http.get("/v1/me", headers=browser), 429)


@on_sqlite_only
def test_guessing_at_many_names_is_slowed_while_tokens_still_work(make_unit):
    unit = make_unit(logins_per_minute=2)
    guesses = [unit.nobody.post("/login", {"name": f"user{n}", "password": PASSWORD}) for n in range(3)]
    assert [guess.status_code for guess in guesses] == [401, 401, 429]
    ok(unit.sponsor.get("/me"))


@given(st.integers(1, 20), st.lists(st.floats(0, 10), max_size=100))
def test_a_client_gets_its_allowance_and_no_more_and_waiting_is_enough(per_minute, gaps_s):
    limit, now_s = RateLimit(per_minute), 0.0
    for allowed, gap_s in enumerate(gaps_s, 1):
        now_s += gap_s
        if wait_s := limit.wait_s("client", now_s):
            assert allowed > per_minute
            now_s += wait_s + 1e-6
            assert limit.wait_s("client", now_s) == 0
        assert allowed <= per_minute * (1 + now_s / 60) + 1e-6


@pytest.mark.parametrize(
    ("host", "client"),
    [("192.0.2.1",) * 2, ("::ffff:192.0.2.1", "192.0.2.1"), ("2001:db8::1:2", "2001:db8::/64"), ("SECRET", "unknown")],
)
def test_a_client_is_an_address_or_an_ipv6_network(host, client):
    assert client_of(host) == client
