import json
from functools import partial

import numpy as np
import pytest

from models.pkpd.population import Population
from models.pkpd.specification import PopulationModel, Structure, Turnover
from tests.support.pkpd_cohorts import daily, paper_population, simulate_subjects
from tests.support.pkpd_files import SIMULATED

INFUSED = ("--route", "infusion", "--pk-error", "proportional", "--effort", "quick")


@pytest.fixture
def fit(prop):
    return partial(prop, "fit")


@pytest.fixture(scope="module")
def infusions(tmp_path_factory):
    """Forty patients with CL 5 and V 100, and a biomarker whose production the drug can triple."""
    structure = Structure("infusion", turnover=Turnover("stimulates_production", 2.0))
    population = Population(PopulationModel(structure, "proportional", "proportional"), paper_population().values)
    rows = ["ID,TIME,AMT,RATE,ADDL,II,LEVEL,DVID,WT,SEX"]
    for k, subject in enumerate(
        simulate_subjects(population, 40, np.random.default_rng(0), regimens=[daily(200, 4, 2)])
    ):
        samples = [
            (t, y, dvid)
            for dvid, s in ((1, subject.pk), (2, subject.pd))
            for t, y in zip(s.time_h, s.value, strict=True)
        ]
        rows += [f"{k},0,200,100,3,24,.,.,{50 + k},{k % 2}"]
        rows += [f"{k},{t},.,.,.,.,{y:.5g},{dvid},{50 + k},{k % 2}" for t, y, dvid in sorted(samples)]
    path = tmp_path_factory.mktemp("fit") / "<b>infusions.csv"
    path.write_text("\n".join(rows))
    return path, "--map", "DV=LEVEL", *INFUSED


def test_theophylline_gives_the_published_estimates_as_one_json_document(fit, shared):
    file = shared / "data/public/theophylline/theophylline_data.txt"
    code, out, _ = fit(file, "--route", "oral", "--pk-error", "combined1", "--json")
    document = json.loads(out)
    assert code == 0 and document["converged"] and document["fit_seconds"] > 0 and len(document["individuals"]) == 12
    assert document["minus_2_log_likelihood"] == pytest.approx(339.48, abs=3)
    clearance = document["parameters"]["cl"]
    assert clearance["estimate"] == pytest.approx(0.0401724, rel=0.03)
    assert clearance["lower"] < 0.0401724 < clearance["upper"]
    assert clearance["se"] == pytest.approx(0.00336, rel=0.1)


def test_every_option_reaches_the_model(fit, infusions):
    options = """--pd-error proportional --action stimulates_production --imax estimate --hill 1 --lloq 0.3
        --covariate cl:WT --covariate v:SEX,form=exponential,reference=0,coefficient=0 --correlated cl,v
        --no-variability imax --fix kout=0.2,omega_kout=0.3 --initial cl=20 --json"""
    code, out, _ = fit(*infusions, *options.split())
    document = json.loads(out)
    found = document["parameters"]
    assert code == 0 and document["converged"] and document["model"]["covariates"][0]["reference"] == 69.5
    for name, truth in {"cl": 5, "v": 100, "imax": 2, "beta_cl_WT": 0, "corr_cl_v": 0}.items():
        assert abs(found[name]["estimate"] - truth) < 3 * found[name]["se"], name
    assert found["kout"] == {"estimate": 0.2, "se": None, "lower": None, "upper": None}
    assert "omega_imax" not in found and found["beta_v_SEX"]["se"] is None


def test_the_table_and_the_page_show_the_fit_and_keep_the_files_name_as_text(fit, infusions, tmp_path):
    code, out, _ = fit(*infusions, "--fix", "omega_v=0.4", "--out", tmp_path / "new")
    clearance = json.loads((tmp_path / "new/fit.json").read_text())["parameters"]["cl"]["estimate"]
    assert code == 0 and f"{clearance:.4g}" in out and "fixed" in out and "Converged: 400 samples of 40" in out
    page = (tmp_path / "new/fit.html").read_text(encoding="utf-8")
    assert page.count("<svg") >= 4 and "<b>infusions" not in page and "&lt;b&gt;infusions" in page


@pytest.mark.parametrize(
    ("options", "messages"),
    [
        ("--lag --imax 2", ["--lag: delays absorption", "--imax: describes the biomarker"]),
        ("--fix cl=fast,v,ka=1", ['--fix cl: "fast" is not a number', '"v" must be a name', "--fix ka: is not a"]),
        ("--initial cl=1,cl=2,v=nan", ['"cl" is given twice', '"nan" is not a number']),
        ("--pd-error additive --imax 2 --hill steep", ["--imax: must be above 0 and at most 1", '"steep"']),
        ("--covariate WT --covariate cl:WT,ref=1,form=log", ["such as cl:WT", '"ref" is not', "power or exponential"]),
        ("--covariate cl:SEX", ['SEX: "0" of patient 0 cannot be raised to a power']),
        ("--covariate cl:AGE", ["AGE"]),
        ("--correlated cl --no-variability q", ["--correlated: each group", '--no-variability: "q"']),
    ],
)
def test_bad_options_exit_2_with_every_cause(fit, infusions, options, messages):
    code, out, err = fit(*infusions, *options.split())
    assert (code, out) == (2, "") and [message for message in messages if message not in err] == []


def test_a_file_with_no_usable_sample_is_refused(fit, tmp_path):
    (file := tmp_path / "early.csv").write_text("ID,TIME,AMT,DV\n1,0,.,0.2\n1,1,100,.\n")
    code, _, err = fit(file, "--route", "oral", "--pk-error", "proportional")
    assert code == 2 and "early.csv: There are no samples to fit" in err and "before the first dose" in err


def test_an_output_folder_that_cannot_be_made_is_refused_before_fitting(fit, infusions):
    code, _, err = fit(*infusions, "--out", infusions[0] / "plots")
    assert code == 2 and "cannot be written to" in err and "Fitting" not in err


@pytest.mark.parametrize("case", SIMULATED, ids=lambda case: case.name)
def test_a_file_that_needs_an_option_gives_its_known_values(shared, case):
    assert list(case.misses(case.fitted("--effort", "quick"))) == []


def test_categories_in_words_are_fitted_against_their_reference(fit, infusions, tmp_path):
    lines = infusions[0].read_text().splitlines()
    # Doubling a dose on paper, for the same concentrations, doubles the apparent volume.
    rows = [
        line[:-1] + ">= 50" if line[-1] == "0" else line[:-1].replace(",200,100,", ",400,200,") + "< 50"
        for line in lines[1:]
    ]
    (file := tmp_path / "words.csv").write_text("\n".join([lines[0], *rows]))
    code, _, err = fit(file, *infusions[1:], "--covariate", "v:SEX")
    assert code == 2 and "form=categorical" in err
    options = "--covariate", "v:SEX,form=categorical,reference=>= 50", "--initial", "beta_v_SEX_lt_50=0.1", "--json"
    effect = json.loads(fit(file, *infusions[1:], *options)[1])["parameters"]["beta_v_SEX_lt_50"]
    assert effect["lower"] < np.log(2) < effect["upper"] and effect["lower"] > 0
