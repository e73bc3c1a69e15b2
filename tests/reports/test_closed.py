import json
import re
from dataclasses import replace
from datetime import timedelta
from itertools import takewhile

import pytest

from reports import summary
from reports.signing import SigningKey, seal, sign_personally, stated_hashes, verify
from rules.analysis.evidence import Options
from rules.analysis.result import Comparison, CrossCheck, SamplerHealth
from rules.arms import Decision
from rules.cut import at_cut
from tests.reports import cases, pdfs
from tests.reports.pdfs import between, squeezed

CASES = [cases.toxic_arms, cases.eight_arms, cases.final, cases.safety_review, cases.no_events, cases.nobody_dosed]
WORDS = {"continue": "Continue", "stop_safety": "Stop for safety", "graduate": "Graduate"}
MARGIN_PT = 18 / 25.4 * 72
HEIGHT_PT = 297 / 25.4 * 72


def document(case):
    return json.loads(json.dumps(case.analysis.document()))


def decimals(words):
    """Every number with a decimal point, as the range of values that it can stand for."""
    ranges = []
    for bound, digits, fraction in re.findall(r"([<>]?)(−?\d+\.(\d+))", words):
        value, half = float(digits.replace("−", "-")), 0.5 * 10 ** -len(fraction) + 1e-9
        ranges.append({"<": (0, value), ">": (value, 100), "": (value - half, value + half)}[bound])
    return ranges


def assert_shows(words, *fractions):
    """The text's first decimal numbers are these fractions, in percent and in this order."""
    shown = decimals(words)[: len(fractions)]
    assert len(shown) == len(fractions), words
    for (low, high), fraction in zip(shown, fractions, strict=True):
        assert low <= 100 * fraction <= high, words


def row(table, name):
    return table.split(f" {name} ", 1)[1]


def ends(estimate):
    return estimate["mean"], estimate["lower"], estimate["upper"]


def test_page_one_gives_each_recommendation_with_the_jsons_numbers():
    result, page = document(cases.toxic_arms()), pdfs.pages(cases.toxic_arms().pdf)[0]
    assert "Stop arms r6 and r8 for safety. Continue arm r2. Add arm r3." in page
    table = page.split("New allocation")[1]
    regimens = result["arms"] | result["candidates"]
    for name, regimen in (
        ("r2", "100 mg every 24 h, 4"),
        ("r6", "200 mg every 24 h, 6"),
        ("r3", "100 mg every 24 h, 6"),
    ):
        numbers, words = regimens[name], row(table, name)
        assert words.startswith(f"{regimen} doses {WORDS.get(numbers.get('decision'), 'Add this arm')}")
        share = [result["allocation"][name]] if name in result["allocation"] else []
        assert_shows(words, *(numbers[p] for p in ("p_acute_overdose", "p_cumulative_overdose", "p_superior")), *share)
    assert_shows(row(table, "Control"), regimens["control"]["efficacy"]["mean"], 1 / 3, 0.25)
    for words in ("Stop at 70%", "Futile under 20%", "Graduate at 80%", "self-signed", regimens["r6"]["reason"]):
        assert words in page


def test_every_regimens_toxicity_and_efficacy_are_the_jsons():
    result, words = document(cases.toxic_arms()), pdfs.text(cases.toxic_arms().pdf)
    toxicity = between(words, "Toxicity of every regimen", "Adverse events by term")
    efficacy = between(words, "Discharge on every regimen", "Benefit against risk")
    regimens = result["arms"] | result["candidates"]
    assert_shows(row(efficacy, "Control"), *ends(regimens.pop("control")["efficacy"]))
    assert len(regimens) == 9
    for name, r in regimens.items():
        acute, cumulative = ends(r["acute_toxicity"]), ends(r["cumulative_toxicity"])
        assert_shows(row(toxicity, name), *acute, r["p_acute_overdose"], *cumulative, r["p_cumulative_overdose"])
        assert_shows(row(efficacy, name), *ends(r["efficacy"]), *ends(r["gain"]), r["p_superior"])
        assert (f"{r['toxicities']} of {r['dosed']}" if "n" in r else "Not tried") in row(toxicity, name)[:45]
    for title, model in (("Biomarker", "pd"), ("Exposure", "exposure")):
        assert_shows(row(words.split("Model weights")[1], title), 0.5, result["model_weights"][model])


def test_the_checks_on_trust_are_the_jsons():
    trust, words = document(cases.toxic_arms())["trust"], pdfs.text(cases.toxic_arms().pdf)
    comparisons = trust["randomised"] | {"All regimens together": trust["randomised_pooled"]}
    for name, comparison in comparisons.items():
        table = between(words, "By randomisation alone", "Under other assumptions")
        assert_shows(row(table, name), *ends(comparison["difference"]), comparison["p_better"])
    assert trust["sensitivity"]
    for other in trust["sensitivity"]:
        cells = words.split("Under other assumptions")[1].split(other["description"])[1]
        assert_shows(cells, *(other[p][arm] for arm in ("r2", "r6", "r8") for p in ("p_overdose", "p_superior")))
        assert [mark == "Holds" for mark in re.findall("Holds|→", cells)[:3]] == list(other["holds"].values())
    for name, chances in trust["forecast"]["arms"].items():
        in_order = [chances[d] for d in ("graduate", "stop_safety", "stop_futility", "inconclusive")]
        assert_shows(row(words.split("If the trial goes on")[1], name), *(p for p in in_order if 0 < p < 1))
    assert trust["support_rule"] in words


def test_the_two_analyses_and_mortality_are_the_jsons():
    result, words = document(cases.competing_risks()), pdfs.text(cases.competing_risks().pdf)
    for name in ("r2", "r6", "r8"):
        both = result["arms"][name], result["assigned"]["regimens"][name]
        cells = row(words.split("The two analyses, side by side")[1], name)
        assert_shows(cells, *(value for each in both for value in (*ends(each["gain"]), each["p_superior"])))
        assert_shows(row(words.split("Modelled deaths in the ICU")[1], name), *ends(both[0]["mortality"]))
    assert "Weibull" not in words
    assert "κ, after patient 40" in words


def test_the_fit_and_the_deaths_are_the_jsons():
    result, words = document(cases.toxic_arms()), pdfs.text(cases.toxic_arms().pdf)
    for name, value in result["pkpd"]["parameters"].items():
        shown = re.search(r" (\d[\d.]*) ", row(words.split("Shrinkage", 1)[1], name))[1]
        assert float(shown) == pytest.approx(value["estimate"], rel=0.005)
    deaths = between(words, "Deaths by arm", "Each death")
    for name in ("r2", "r6", "r8"):
        assert_shows(row(deaths, name), result["arms"][name]["p_more_deaths"])
    assert "101-004 r8 14 Jan 2026, 06:14 UTC 72.0 3 In the ICU" in words


def test_the_appendix_says_where_the_report_comes_from():
    case = cases.toxic_arms()
    words = pdfs.text(case.pdf)
    for fact in (case.data.digest(), "Entry 412 " + "5e" * 32, "numpy 9.8.7", "chair-one (DSMB chair)", "Seed 1"):
        assert fact in words
    assert "α0 normal, mean −2.25, SD 1.5" in words
    assert "1 adverse event row and 0 outcome rows came with a date alone" in pdfs.text(cases.eight_arms().pdf)


def test_patients_still_on_an_unsafe_arm_are_listed_on_the_page_that_page_one_names():
    pages = pdfs.pages(cases.toxic_arms().pdf)
    number = int(re.search(r"1 patient on an arm .*? see page (\d+)", pages[0])[1])
    assert "r6: 101-040" in pages[number - 1]
    assert "102-038" not in pages[number - 1]


@pytest.mark.parametrize("case", CASES)
def test_every_page_is_marked_and_page_one_is_one_page(case):
    case = case()
    pages = pdfs.pages(case.pdf)
    for number, page in enumerate(pages, start=1):
        assert case.protocol.id in page
        assert f"{case.data.cut:%b %Y, %H:%M} UTC CLOSED" in page
        assert f"Page {number} of {len(pages)}" in page
        assert len(page) > 400
    assert "the method's limits on page" in pages[0]


@pytest.mark.parametrize("case", CASES)
def test_no_page_in_the_middle_is_mostly_blank(case):
    for number, words in enumerate(pdfs.word_boxes(case().pdf)[2:-2], start=3):
        assert max(bottom for *_, bottom, _ in words if bottom < HEIGHT_PT - MARGIN_PT) > HEIGHT_PT / 3, number


@pytest.mark.parametrize("case", CASES)
def test_no_text_leaves_the_margins_or_overlaps_other_text(case):
    for number, words in enumerate(pdfs.word_boxes(case().pdf), start=1):
        assert words
        assert not [word for word in words if word[0] < MARGIN_PT - 2 or word[2] > 595.3 - MARGIN_PT + 2], number
        # Fonts claim more height than their letters have, so only the middle of each line is compared.
        cores = sorted(((2 * y0 + y1) / 3, (y0 + 2 * y1) / 3, x0, x1, word) for x0, y0, x1, y1, word in words)
        overlaps = [
            (word, other[4])
            for index, (_, bottom, left, right, word) in enumerate(cores)
            for other in takewhile(lambda core, bottom=bottom: core[0] < bottom, cores[index + 1 :])
            if min(right, other[3]) - max(left, other[2]) > 1.5
        ]
        assert not overlaps, number


def test_eight_long_named_arms_are_on_page_one_and_no_warning_is_lost():
    case = cases.eight_arms()
    first, *rest = pdfs.pages(case.pdf)
    assert first.count("Cumul.") == 8 + (case.analysis.add_arm is not None)
    left_over = int(re.search(r"(\d+) more warnings? on page 2", first)[1])
    assert f"{len(case.analysis.warnings) - left_over + 1}." in rest[0].split()
    assert "Remark 4 concerns" in rest[0]
    # Only its opening, since the text of a PDF gives right-to-left names in another order.
    assert squeezed(case.analysis.warnings[0][:60]) in squeezed(first)
    for words in ("AMENDED", "corrected after signing", "patients 36 → 72"):
        assert words in first


def test_page_one_holds_eight_arms_and_an_added_one_with_every_mark_and_a_rule_on_deaths():
    case = cases.eight_arms()
    arms = {name: arm.model_copy(update={"borderline": True, "deaths": 1}) for name, arm in case.analysis.arms.items()}
    crowded = {"arms": arms, "add_arm": cases.LONG_NAMES[2], "warnings": case.analysis.warnings[-2:], "trust": None}
    context = replace(case.context, provisional=True, amended_reason="Because. " * 25)
    protocol = cases.amended(case.protocol, deaths={"stop_probability": 0.95})
    page = pdfs.pages(cases.Case(protocol, case.data, case.analysis.model_copy(update=crowded), context).pdf)[0]
    assert (page.count("Cumul."), page.count("BORDERLINE"), page.count(" Deaths ")) == (9, 8, 8)
    assert "Deaths: the chance of more deaths than on control." in page
    assert "the method's limits on page" in page


def test_users_text_appears_as_typed():
    pages = [squeezed(page) for page in pdfs.pages(cases.eight_arms().pdf)]
    assert squeezed(cases.AWKWARD_TITLE) in pages[0]
    assert any(squeezed(cases.AWKWARD_TERM) in page for page in pages)
    in_plots = "".join(page for page in pages if "Cumulativeincidenceofdischarge" in page)
    for name in (cases.LONG_NAMES[index] for index in (0, 1, 3, 4, 6)):
        assert squeezed(name) in pages[0]
        assert squeezed(name) in in_plots


def test_a_final_analysis_has_no_allocation_and_says_what_changed():
    page = pdfs.pages(cases.final().pdf)[0]
    assert "allocation" not in page
    for words in ("Final analysis (no. 2)", "Arm r3 opened.", "Stopped for safety before this analysis."):
        assert words in page


def test_page_one_says_what_became_of_the_last_recommendations():
    last = cases.toxic_arms().analysis
    ruled = {"r2": Decision.CLOSED, "r6": Decision.STOP_FUTILITY, "r8": None}
    arms = {name: last.arms[name].model_copy(update={"previous_decision": fate}) for name, fate in ruled.items()}
    assert summary.changes_of_status(last.model_copy(update={"arms": arms}), last, {name: name for name in ruled}) == [
        "Arm r2 closed, though the recommendation was “Continue”.",
        "Arm r6 stopped for futility, though the recommendation was “Stop for safety”.",
        "Arm r8 stayed open, though the recommendation was “Stop for safety”.",
        "Arm r3 did not open, though the recommendation was to add it.",
    ]


def test_the_last_analysis_is_the_one_with_the_latest_earlier_cut_whatever_its_number():
    case = cases.toxic_arms()
    previous = [case.analysis.model_copy(update={"cut": case.data.cut + timedelta(days=d)}) for d in (-1, -3, 2)]
    assert summary.last_analysis(case.analysis, replace(case.context, previous=previous)) is previous[0]


def test_a_death_after_follow_up_is_on_page_one_and_beside_its_arm():
    protocol, data = cases.toxic_arms_data()
    patient = next(patient for patient in data.data.patients if patient.arm == "r6")
    late = {"died_at": patient.randomised_at + timedelta(hours=200), "hour_assumed": True}
    outcomes = tuple(replace(o, **late) if o.patient_id == patient.patient_id else o for o in data.data.outcomes)
    pdf = cases.analysed(protocol, at_cut(replace(data.data, outcomes=outcomes), data.cut), options=Options.bare()).pdf
    assert "0 died within follow-up and 1 after it." in between(pdfs.pages(pdf)[0], "r6 200 mg", "r8 300 mg")
    deaths = between(pdfs.text(pdf), "Deaths by arm", "Serious adverse events")
    assert re.search(r"r6 0 of 8 \S+% 1 r8 .* together 2 of 26 \S+% 1 ", deaths)
    assert re.search(r"UTC\* 200.0 \d After follow-up ended", deaths)


def test_page_one_names_an_arm_that_a_safety_check_has_suspended():
    case = cases.toxic_arms()
    page = pdfs.pages(replace(case, context=replace(case.context, suspended=["r2"])).pdf)[0]
    assert "has suspended r2." in page and "has suspended" not in pdfs.pages(case.pdf)[0]


def test_a_provisional_safety_review_is_marked_and_gives_no_verdict_on_benefit():
    pages = pdfs.pages(cases.safety_review().pdf)
    assert all("PROVISIONAL" in page for page in pages)
    assert "Chance of benefit" not in pages[0]
    assert "self-signed" not in " ".join(pages).lower()
    assert "were not computed" in " ".join(pages)


def test_empty_sections_say_that_they_are_empty():
    words = pdfs.text(cases.nobody_dosed().pdf)
    for said in ("No adverse event had been", "No death had been", "There is no comparison yet", "Nothing was fitted"):
        assert said in words


def test_a_trial_with_no_biomarker_makes_no_claim_about_one():
    words = pdfs.text(cases.no_biomarker().pdf)
    assert "Biomarker" not in words
    assert "The trial has no biomarker" in words
    assert "Below the limit, drawn at the limit" in words


def test_a_hair_short_of_a_threshold_and_a_failed_cross_check_are_shown_as_they_are():
    case = cases.all_stopped()
    near = {"p_superior": 0.79996, "p_acute_overdose": 0.69999, "p_cumulative_overdose": 0.0, "borderline": True}
    arms = case.analysis.arms | {
        "r2": case.analysis.arms["r2"].model_copy(update=near | {"decision": Decision.CONTINUE})
    }
    check = CrossCheck(
        passed=False,
        failures=["r2.efficacy differs."],
        samplers={"pd": SamplerHealth(r_hat=1.2, effective_sample_size=31, divergences=77)},
        comparisons=[Comparison(quantity="q", quadrature=0.5, nuts=0.56, mcse=0.001, tolerance=0.01, agrees=False)],
    )
    pdf = replace(case, analysis=case.analysis.model_copy(update={"arms": arms, "cross_check": check})).pdf
    page = pdfs.pages(pdf)[0]
    assert "Continue BORDERLINE Acute 69.999% Cumul. <0.1% 79.996%" in page
    assert "No further patient is randomised." in page
    assert "did not confirm" in page
    assert "The largest difference is 6.0 points. r2.efficacy differs." in pdfs.text(pdf).replace("• ", "")


def test_an_analysis_of_another_cut_is_refused():
    case = cases.toxic_arms()
    with pytest.raises(ValueError, match="not that of"):
        _ = replace(case, data=at_cut(case.data.data, case.data.cut - timedelta(days=1))).pdf


def test_the_real_report_takes_three_signatures_and_states_its_hashes():
    case, key = cases.toxic_arms(), SigningKey.generate()
    pdf = seal(case.pdf, key, cases.NOW)
    for role in ("statistician", "dsmb_chair"):
        pdf = sign_personally(pdf, key, role, f"Name of {role}", "Approved", cases.NOW)
    assert verify(pdf, [key.certificate]).trusted
    assert pdfs.signatures_by_pdfsig(pdf) == [True] * 3
    assert "Name of dsmb_chair" in pdfs.pages(pdf)[-1]
    stated = stated_hashes(pdf)
    assert (stated.audit_head, stated.input_digest) == (case.context.audit_head, case.data.digest())
