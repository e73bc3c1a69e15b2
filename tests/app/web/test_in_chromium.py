"""A whole analysis in a real browser, with the real models and reports, and an axe scan of every kind of page.

Set PROP_TEST_SCREENSHOTS to a folder to keep a picture of each page, at a desktop's width and at a tablet's.
"""

import os
import shutil
import socket
import threading
import time
from datetime import UTC, datetime
from pathlib import Path

import pytest
import uvicorn
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect, sync_playwright

from app.keys import trusted_certificates
from app.service.core import Toolkit
from app.web import rendering
from models.effort import Effort
from reports import formats
from reports.signing import verify
from rules.analysis.evidence import Options
from tests.app.web.reader import raw_keys
from tests.support.authenticator import code_at
from tests.support.harness import PASSWORD, TABLES, TOXIC_ARMS, Clock, ok, protocol_document

TRIAL = "/trials/TOXIC-ARMS"
DESKTOP, TABLET = {"width": 1280, "height": 800}, {"width": 768, "height": 1024}
NOT_PAGES = {"layout.html", "forms.html", "pieces.html", "patient_pieces.html"}


@pytest.fixture(scope="module")
def chromium():
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium on the PATH")
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update", "--no-proxy-server"]
        browser = playwright.chromium.launch(executable_path=program, args=quiet)
        yield browser
        browser.close()


@pytest.fixture
def served(chromium, make_unit):
    """A unit with the real engine, and the loopback port that serves it."""
    unit = make_unit(Options(Effort.QUICK, cross_check=False), Toolkit(), clock=Clock(datetime(2026, 6, 1, tzinfo=UTC)))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = uvicorn.Server(uvicorn.Config(unit.http.app, log_config=None, access_log=False, lifespan="off"))
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        while thread.is_alive() and not server.started:
            time.sleep(0.01)
        yield unit, listener.getsockname()[1]
        server.should_exit = server.force_exit = True
        thread.join()


class Tour:
    """One browser window, which notes everything that is wrong with a page that it is asked to inspect."""

    def __init__(self, chromium, address):
        self.page = chromium.new_context(base_url=address, viewport=TABLET).new_page()
        self.page.set_default_timeout(180_000)
        self.faults, self.axe, self.inspected = [], Axe(), 0
        self.page.on("request", lambda r: r.url.startswith((address, "data:")) or self.faults.append(r.url))
        self.page.on("console", lambda m: "Content Security Policy" in m.text and self.faults.append(m.text))
        self.page.on("response", lambda r: r.status >= 500 and self.faults.append((r.url, r.status)))
        self.page.on("pageerror", lambda error: self.faults.append(str(error)))

    def log_in(self, name):
        if self.page.get_by_role("button", name="Log out").count():
            self.press("Log out")
        self.page.goto("/login")
        self.fill({"User name": name, "Password": PASSWORD})
        self.press("Log in")

    def fill(self, by_label):
        for label, text in by_label.items():
            self.page.get_by_label(label).first.fill(text)

    def press(self, name, role="button"):
        with self.page.expect_navigation():
            self.page.get_by_role(role, name=name).first.click()

    def follow(self, name):
        self.press(name, "link")

    def says(self, words):
        assert words in " ".join(self.page.locator("main").inner_text().split())

    def download(self, name):
        with self.page.expect_download() as started:
            self.page.get_by_role("link", name=name).first.click()
        return Path(started.value.path()).read_bytes()

    def inspect(self, name, address=None):
        if address:
            assert self.page.goto(address).ok
        self.inspected += 1
        for violation in self.axe.run(self.page).response["violations"]:
            if violation["impact"] in ("serious", "critical"):
                self.faults.append((name, violation["id"], violation["nodes"][0]["html"]))
        self.faults += [(name, key) for key in sorted(raw_keys(self.page.content()))]
        too_wide = "[...document.querySelectorAll('html, .scroll')].some(e => e.scrollWidth > e.clientWidth + 1)"
        if self.page.evaluate(too_wide):
            self.faults.append((name, "is wider than a tablet"))
        if folder := os.environ.get("PROP_TEST_SCREENSHOTS"):
            for device, size in (("desktop", DESKTOP), ("tablet", TABLET)):
                self.page.set_viewport_size(size)
                self.page.screenshot(path=Path(folder, f"{self.inspected:02}-{name}-{device}.png"), full_page=True)


def test_from_upload_through_a_mended_error_to_adoption_with_every_page_accessible(
    chromium, served, tmp_path, monkeypatch
):
    unit, port = served
    unit.trial_id, rendered, render = "TOXIC-ARMS", set(), rendering.render
    monkeypatch.setattr(rendering, "render", lambda page, /, **values: rendered.add(page) or render(page, **values))
    tour = Tour(chromium, f"http://127.0.0.1:{port}")

    register(tour)
    upload_and_lock(tour, tmp_path)
    follow_and_sign(tour, unit)
    adopt(tour, unit)
    act_as_sponsor(tour, unit)
    correct_and_reissue(tour, tmp_path)
    watch_between_analyses(tour, unit)
    simulate(tour, unit)
    administer(tour)
    work_on_a_patient(tour)
    set_up_a_second_factor(tour, unit)

    assert tour.faults == []
    templates = {path.name for path in (Path(rendering.__file__).parent / "templates").iterdir()}
    assert rendered == templates - NOT_PAGES


def register(tour):
    tour.inspect("login", "/")
    tour.log_in("statistician")
    tour.follow("Register a protocol")
    tour.inspect("register")
    tour.page.get_by_label("Choose a protocol file").set_input_files(TOXIC_ARMS / "protocol.yaml")
    tour.press("Check it")
    tour.says("rest on the protocol's initial PK/PD values")
    tour.inspect("register-preview")
    tour.press("Register the protocol")
    tour.inspect("priors", f"{TRIAL}/protocol/priors")


def upload_and_lock(tour, folder):
    files = {table: Path(shutil.copy(TOXIC_ARMS / f"{table}.csv", folder)) for table in TABLES}
    sound = files["doses"].read_text()
    files["doses"].write_text(sound.replace("2026-01-12T07:14:31Z,300", "2026-01-12T07:14:31Z,3OO"))
    tour.log_in("data_manager")
    tour.follow("TOXIC-ARMS")
    tour.follow("Upload")
    tour.page.get_by_label("A workbook, a zip, or several files").set_input_files(list(files.values()))
    tour.press("Check the files")
    tour.says("doses.csv 3 amount_mg 101-004 “3OO”")
    tour.inspect("upload-errors")

    files["doses"].write_text(sound)
    for table, file in files.items():
        tour.page.locator(f"input[name={table}]").set_input_files(file)
    tour.press("Check the files")
    tour.says("Doses 88 0 0 0")
    tour.inspect("upload-preview")
    tour.press("Store 616 records")
    tour.says("40 of 80")
    tour.inspect("trial-data-manager")
    tour.inspect("home", "/")
    tour.follow("Lock the data for analysis 1")
    tour.inspect("lock")
    tour.press("Lock the data")


def follow_and_sign(tour, unit):
    tour.log_in("statistician")
    tour.inspect("analysis-running", f"{TRIAL}/analyses/1")
    tour.says("Waiting for a worker")
    tour.page.get_by_role("link", name="All runs").focus()
    unit.work()
    expect(tour.page.get_by_role("status")).to_have_text("It has finished.", timeout=60_000)
    expect(tour.page.get_by_role("link", name="All runs")).to_be_focused()
    tour.follow("See the outcome")
    tour.says("Stop arms r6 and r8 for safety.")
    for arm in ("r2", "r6", "r8"):
        tour.says(formats.probability(unit.analysis(1)["result"]["arms"][arm]["p_cumulative_overdose"], 0.7))
    tour.inspect("analysis-summary")
    for section in ("Patients", "Safety", "Efficacy", "How far to trust it", "PK/PD fit", "Appendix"):
        with tour.page.expect_navigation():
            tour.page.get_by_role("navigation", name="Sections").get_by_text(section).click()
        tour.inspect(f"analysis-{section[:3].lower().strip('/')}")
    tour.page.goto(f"{TRIAL}/analyses/1")
    with tour.page.expect_navigation():
        tour.page.get_by_role("link", name="Sign", exact=True).click()
    tour.fill({"Your password": "not my password"})
    tour.press("Sign")
    tour.says("The password is wrong")
    tour.inspect("sign")
    tour.fill({"Your password": PASSWORD})
    tour.press("Sign")
    tour.says("Waits for the chair")


def adopt(tour, unit):
    tour.log_in("dsmb_chair")
    tour.inspect("trial-chair", TRIAL)
    tour.follow("Read analysis 1, and adopt or overrule it")
    tour.follow("Adopt or overrule")
    tour.inspect("ruling")
    tour.press("See the resulting arms")
    tour.says("Arms that close r6 and r8")
    tour.inspect("adopt")
    tour.fill({"Your password": PASSWORD})
    tour.page.get_by_label("Your password").press("Enter")
    expect(tour.page.locator("#status")).to_have_text("Adopted", timeout=120_000)
    tour.inspect("analysis-adopted")
    found = verify(tour.download("Download the closed report"), trusted_certificates(unit.service.settings))
    assert (found.trusted, len(found.signatures)) == (True, 3)
    assert unit.analysis(1)["status"] == "adopted"
    tour.inspect("allocation", f"{TRIAL}/allocation")
    tour.inspect("safety-review", f"{TRIAL}/safety-review")
    tour.inspect("audit", f"{TRIAL}/audit")
    tour.inspect("verification", f"{TRIAL}/audit/verification")


def act_as_sponsor(tour, unit):
    tour.log_in("sponsor")
    tour.inspect("trial-sponsor", TRIAL)
    assert tour.download("Chair's letter").startswith(b"%PDF")
    tour.follow("Activate or decline the added arm r3")
    tour.inspect("conduct")
    tour.press("Activate r3")
    assert ok(unit.randomiser.get("allocation"))["probabilities"]["r3"] > 0
    tour.page.goto(f"{TRIAL}/protocol/amendment")
    text = tour.page.get_by_label("Or edit it here").input_value()
    tour.fill({"Or edit it here": text.replace("maximum: 80", "maximum: 90"), "Reason": "More sites have joined."})
    tour.press("Check it")
    tour.inspect("amendment-preview")
    tour.press("Amend the protocol")
    tour.inspect("protocol")
    assert tour.page.goto(f"{TRIAL}/analyses/1").status == 403
    tour.inspect("refused")


def correct_and_reissue(tour, folder):
    header, _, *rows = (TOXIC_ARMS / "doses.csv").read_text().splitlines(keepends=True)
    (folder / "doses.csv").write_text("".join([header, rows[0].replace(",300", ",3000"), *rows[1:]]))
    tour.log_in("data_manager")
    tour.page.goto(f"{TRIAL}/upload")
    tour.follow("give the trial a mapping")
    tour.fill({"Or edit it here": "codes: {arm: {Standard of care: control}}"})
    tour.press("Store the mapping")
    tour.says("Version 1 of the mapping is in force.")
    tour.inspect("mapping", f"{TRIAL}/upload/mapping")
    tour.follow("Back to the upload")
    tour.page.locator("input[name=doses]").set_input_files(folder / "doses.csv")
    tour.press("Check the files")
    tour.says("Doses 0 1 86 1")
    tour.inspect("upload-changes")
    tour.fill({"Reason for the changes": "As the pharmacy's log has it."})
    tour.press("Store 1 record")
    tour.inspect("queries", f"{TRIAL}/queries")
    tour.inspect("records", f"{TRIAL}/records/adverse_events")
    tour.follow("Open record")
    tour.follow("Correct it")
    tour.fill({"Onset": "the day before yesterday", "Term": "Migraine", "Reason": "The site's monitor found it."})
    tour.press("Store the correction")
    tour.inspect("correction")
    tour.fill({"Onset": "2026-01-17 09:30"})
    tour.press("Store the correction")
    tour.inspect("record-stored")
    tour.follow("See the records of")
    tour.follow("Open record")
    tour.says("Term: from Headache to Migraine")
    tour.inspect("record")
    tour.log_in("statistician")
    tour.follow("Decide whether to reissue analysis 1")
    tour.follow("Reissue")
    tour.inspect("reissue")
    tour.inspect("runs", f"{TRIAL}/analyses/1/runs")


def watch_between_analyses(tour, unit):
    """A second trial has the same patients, but monitoring, a later interim, and amendments that need the chair."""
    rules = {"monitoring": {"each_event": True}, "amendments": "chair_approves", "enrolment": {"interim_every": 60}}
    unit.register(id="WATCHED", **rules)
    unit.upload()
    event = {"patient_id": "102-038", "onset_at": "2026-05-12T09:00Z", "term": "Liver failure", "grade": 4}
    ok(unit.data_manager.post("records/adverse_events", [event | {"serious": True, "related": True}]))
    looser = protocol_document(id="WATCHED", toxicity={"stop_probability": 0.9, "suspend_unsafe_arms": False}, **rules)
    ok(unit.sponsor.request("PUT", "protocol", json=looser, params={"reason": "Too many arms stop."}))
    unit.work()
    tour.log_in("dsmb_chair")
    tour.inspect("home-chair", "/")
    tour.follow("Approve or refuse an amendment")
    tour.says("Toxicity: probability at which an arm stops 0.7 0.9")
    tour.inspect("proposed-amendment")
    tour.inspect("safety", "/trials/WATCHED/safety")
    tour.follow("Rule on r8")
    tour.inspect("arm-ruling")
    tour.page.get_by_label("What your signature means").select_option("stop")
    tour.fill({"Reason for this ruling": "Liver failure.", "Your password": PASSWORD})
    tour.press("Sign the ruling")
    tour.says("The chair has ordered its treatment to stop.")
    tour.inspect("notices-chair", "/trials/WATCHED/notices")
    found = verify(tour.download("Letter of order 1"), trusted_certificates(unit.service.settings))
    assert (found.trusted, len(found.signatures)) == (True, 2)
    tour.log_in("data_manager")
    tour.follow("Act on 1 order of the chair")
    tour.inspect("notices-data-manager")
    tour.press("I have read this")
    tour.says("Nothing is new.")
    tour.log_in("statistician")


def simulate(tour, unit):
    tour.follow("Simulations")
    tour.follow("Start a simulation")
    tour.inspect("simulation-form")
    tour.page.get_by_label("Protocol").first.select_option("TOXIC-ARMS")
    tour.fill({"Number of trials": "3", "Seed": "1"})
    tour.page.get_by_label("Skip the PK/PD fit").check()
    tour.press("Start")
    unit.work()
    tour.page.reload()
    tour.says("Rules simulated")
    tour.inspect("simulation")
    tour.inspect("simulations", "/simulations")


def administer(tour):
    tour.log_in("admin")
    tour.inspect("users", "/users")
    tour.inspect("new-user", "/new-user")
    tour.inspect("user", "/users/randomiser")
    tour.fill({"What it is for": "The sites' randomisation system"})
    tour.press("Issue a token")
    tour.inspect("token")
    tour.inspect("account", "/account")


def work_on_a_patient(tour):
    tour.log_in("data_manager")
    tour.page.goto(f"{TRIAL}/queries")
    tour.follow("query about")
    tour.fill({"Answer or reason": "The site confirms it."})
    tour.inspect("query")
    tour.press("Close the query")
    tour.says("Answer: The site confirms it.")
    tour.follow("Patients")
    tour.fill({"Part of an identifier": "-00"})
    tour.press("Search")
    tour.inspect("patients")
    tour.follow("101-004")
    tour.fill({"Why it was an error": "Under 18 at admission."})
    tour.press("Mark as randomised in error")
    tour.says("Randomised in error: Under 18 at admission.")
    tour.inspect("patient")


def set_up_a_second_factor(tour, unit):
    tour.log_in("dsmb_chair")
    tour.inspect("firewall", f"{TRIAL}/firewall")
    tour.inspect("second-factor", "/account/second-factor")
    tour.fill({"Your password": PASSWORD})
    tour.press("Set up a second factor")
    tour.inspect("second-factor-new")
    secret = tour.page.locator("#key").inner_text().replace(" ", "")
    tour.page.get_by_label("Code").fill(code_at(secret, unit.clock.now))
    tour.press("Turn it on")
    tour.inspect("recovery-codes")
    tour.inspect("second-factor-on", "/account/second-factor")


def test_logging_in_works_on_localhost_by_keyboard_alone_and_without_scripts(chromium, served):
    _, port = served
    context = chromium.new_context(java_script_enabled=False)
    page = context.new_page()
    page.goto(f"http://localhost:{port}/account")
    for _ in ("the skip link", "the name of the service", "the user name"):
        page.keyboard.press("Tab")
    page.keyboard.type("dsmb")
    page.keyboard.press("Tab")
    page.keyboard.type(PASSWORD)
    page.keyboard.press("Enter")
    page.wait_for_url("**/account")
    assert page.get_by_role("heading", level=1).inner_text() == "Your account"
    assert {(c["secure"], c["httpOnly"], c["sameSite"]) for c in context.cookies()} == {(True, True, "Lax")}
    context.close()
