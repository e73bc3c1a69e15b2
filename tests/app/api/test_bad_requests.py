import asyncio
import json
import re

from sqlalchemy import event

from app.db.database import Database
from tests.support.harness import PASSWORD, ok, on_sqlite_only, protocol_document, refused

AWKWARD = ["a\x00b", "\ud800", "x" * 5000, "", 10**30, -1, 1e308, None, [], {"a\x00": {}}]
PATIENT = {"patient_id": "q", "arm": "r2", "randomised_at": "2026-06-01T00:00Z", "site": "s", "record_id": "i"}
EVENT = {"patient_id": "p2", "onset_at": "2026-06-01T04:30Z", "term": "t", "grade": 1, "serious": "no", "related": "no"}
WELL_FORMED = [
    ("nobody", "/login", {"name": "sponsor", "password": PASSWORD}),
    ("admin", "/users", {"name": "n", "full_name": "f", "email": "a@b.org", "password": PASSWORD}),
    ("admin", "/users/sponsor/grants", {"role": "data_manager", "trial_id": "X"}),
    ("admin", "/users/sponsor/tokens", {"label": "l", "days": 1}),
    ("sponsor", "enrolment/pause", {"reason": "r"}),
    ("randomiser", "randomisations", {"patient_id": "z", "site": "s"}),
    ("randomiser", "randomisations", {"patient_id": "y", "arm": "r2", "randomised_at": "", "allocation_version": 1}),
    ("data_manager", "records/patients", [PATIENT]),
    ("data_manager", "records/adverse_events", [EVENT]),
    ("data_manager", "retractions", {"ids": [10**30], "reason": "r"}),
    ("statistician", "analyses/1/signatures", {"run_id": 1, "password": "p", "reason": "r"}),
    ("dsmb_chair", "analyses/1/adoption", {"run_id": 1, "add_arm": "r3", "decisions": {}, "reason": "r"}),
]


def test_awkward_values_and_malformed_bodies_never_give_a_server_error(unit):
    unit.register_small()
    unit.enrol(5)
    unit.run(1)

    def send(role, method, path, content=None, kind="application/json"):
        response = getattr(unit, role).request(method, path, content=content, headers={"Content-Type": kind})
        assert response.status_code < 500, (path, content and content[:200])
        assert response.is_success or response.json()["status"] == response.status_code

    for role, path, body in reversed(WELL_FORMED):
        fields = body[0] if isinstance(body, list) else body
        for changed in (fields | {key: value} for key in fields for value in AWKWARD):
            send(role, "POST", path, json.dumps([changed] if isinstance(body, list) else changed))
        for malformed in (b"", b"{", b"\xff\xfe", b"[" * 100_000, b"9" * 5000, b"NaN", b'{"\\ud800": 1}'):
            send(role, "POST", path, malformed)
    for key in ("id", "title", "time_zone", "reference_regimen"):
        for value in AWKWARD:
            send("sponsor", "POST", "/trials", json.dumps(protocol_document(id="NEW") | {key: value}))
    for place in ("%00", "%ED%A0%80", "9" * 30, "%23installation"):
        for path in (f"/trials/{place}", f"/trials/{place}/allocation", f"/trials/{place}/audit/verification"):
            send("statistician", "GET", path)
        for path in (f"analyses/{place}", f"records/doses?patient_id={place}", f"audit?after={place}"):
            send("statistician", "GET", path)
        send("admin", "GET", f"/users/{place}/tokens")
        send("sponsor", "POST", f"arms/{place}/activation")
        send("data_manager", "POST", f"records/doses?reason={place}", "[]")
    for kind in ("multipart/form-data", "multipart/form-data; boundary=b", "text/csv"):
        send("data_manager", "POST", "uploads", b"--b\r\nnonsense\r\n", kind)
    assert ok(unit.dsmb.get("audit"))["entries"]
    assert ok(unit.sponsor.get("audit/verification"))["findings"] == []


@on_sqlite_only
def test_an_endless_body_is_cut_off_at_the_limit_and_not_read_at_all_without_a_token(unit):
    def stream(path, token):
        sent, answers = [], []

        async def receive():
            opening = b'--b\r\nContent-Disposition: form-data; name="doses"; filename="d.csv"\r\n\r\n'
            sent.append(2**20)
            return {"type": "http.request", "body": opening * (len(sent) == 1) + b"x" * 2**20, "more_body": True}

        async def send(message):
            answers.append(message)

        headers = [
            (b"authorization", f"Bearer {token}".encode()),
            (b"content-type", b"multipart/form-data; boundary=b"),
        ]
        scope = {"type": "http", "method": "POST", "path": path, "query_string": b"", "headers": headers}
        asyncio.run(unit.http.app(scope | {"client": ("127.0.0.1", 1), "scheme": "https"}, receive, send))
        return answers[0]["status"], len(sent)

    assert stream("/v1/trials/T/uploads", unit.data_manager.token) == (413, 51)
    assert stream("/v1/trials", unit.sponsor.token) == (413, 1)
    assert stream("/v1/trials/T/uploads", "none") == (401, 0)


@on_sqlite_only
def test_a_full_disk_gives_507_and_stores_nothing(unit):
    unit.register()
    engine = unit.service.database.engine

    def no_more_pages(connection, *_):
        connection.execute("PRAGMA max_page_count = 1")  # SQLite takes this as its present size

    event.listen(engine, "checkout", no_more_pages)
    refused(unit.upload(), 507, "storage_full")
    event.remove(engine, "checkout", no_more_pages)
    engine.dispose()
    assert unit.trial()["enrolled"] == 0
    assert ok(unit.upload())["trial"]["enrolled"] == 40
    assert ok(unit.sponsor.get("audit/verification"))["findings"] == []


@on_sqlite_only
def test_a_lost_database_gives_503(unit, tmp_path):
    working, unit.service.database = unit.service.database, Database(f"sqlite:///{tmp_path}/gone/prop.sqlite3")
    response = unit.randomiser.get("allocation")
    unit.service.database = working
    assert str(tmp_path) not in refused(response, 503, "unavailable")["detail"]
    assert response.headers["retry-after"] == "5"


@on_sqlite_only
def test_the_description_is_complete_and_its_page_loads_nothing(unit):
    described = unit.http.get("/openapi.json")
    api = described.json()
    assert set(re.findall(r'"#/components/schemas/([^"]+)"', described.text)) <= api["components"]["schemas"].keys()
    for route in (route for methods in api["paths"].values() for route in methods.values()):
        assert "application/problem+json" in route["responses"]["422"]["content"]
        successes = [answer for status, answer in route["responses"].items() if status in ("200", "201", "202")]
        assert all(body["schema"] for answer in successes for body in answer["content"].values())
    page = unit.http.get("/docs").text
    assert all(path in page for path in api["paths"])
    assert not re.search(r"<script|<link|<img|src=|url\(|href=\"(?!#|openapi\.json)", page)
