from pathlib import Path

import pytest
import yaml

from app.cli.fit_model import ModelFile
from app.intake.protocols import read_document
from models.pkpd.structural.library import LIBRARY
from tests.support.pkpd_public import PUBLIC

MODELS = Path(__file__).parent / "models"
needs_public_data = pytest.mark.skipif(not (PUBLIC / "extra").is_dir(), reason="needs ../shared/data/public/extra")
ROWS = "ID,TIME,DV,AGE\n" + "".join(
    f"{i},{t},{9 - 0.1 * i * t + (i * t) % 3 / 9},{40 + i}\n" for i in range(8) for t in range(4)
)


def estimates(document):
    assert document["converged"], document["warnings"]
    return {name: value["estimate"] for name, value in document["parameters"].items()}


@needs_public_data
def test_real_viral_loads_match_direct_integration(prop):
    document = prop.line(f"fit {PUBLIC}/extra/platcov/remdesivir.csv --model {MODELS}/viral-load.yaml --json")
    found = estimates(document)
    expected = {"v0": 5.542, "slope": 0.392, "omega_v0": 1.144, "omega_slope": 0.544, "pd_additive": 0.912}
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=0.03)
    assert found["beta_slope_remdesivir"] == pytest.approx(0.350, abs=0.03)
    assert document["minus_2_log_likelihood"] == pytest.approx(7307.8, abs=4)


@needs_public_data
def test_a_parent_and_its_metabolite_match_monolix(prop):
    data = PUBLIC / "extra/field/parent_metabolite_data.csv"
    document = prop.line(f"fit {data} --model {MODELS}/parent-metabolite.yaml --json")
    found = estimates(document)
    expected = {"ka": 0.197, "v": 11.80, "k": 0.1018, "k12": 0.0415, "k21": 0.0509, "km": 0.02995, "kpm": 0.1009}
    for name, value in expected.items():
        assert found[name] == pytest.approx(value, rel=0.05, abs=document["parameters"][name]["se"]), name
    assert document["minus_2_log_likelihood"] == pytest.approx(8406.0, abs=5)


def fitted(prop, tmp_path, model, *options, rows=ROWS):
    (tmp_path / "data.csv").write_text(rows)
    (tmp_path / "model.yaml").write_text(yaml.safe_dump(model))
    return prop("fit", tmp_path / "data.csv", "--model", tmp_path / "model.yaml", "--effort", "quick", *options)


LINE = {
    "equations": "# <b>\ny = a - b * t * age / 44",
    "outputs": {"y": {"error": "additive"}},
    "initial": {"a": 5, "b": 1},
}


def test_options_add_to_the_file_and_the_page_prints_the_equations_as_text(prop, tmp_path):
    done = fitted(prop, tmp_path, LINE, "--fix", "a=9", "--out", tmp_path)
    assert done.status == 0 and "take age from the data" in done.err, done.err
    assert "fixed" in done.out and "beta_" not in done.out
    page = (tmp_path / "fit.html").read_text()
    assert "# &lt;b&gt;\ny = a - b * t * age / 44" in page and "The covariate age is 43.5" in page


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        (
            {"equations": "x = a\ny = x - b * slope"},
            (),
            "line 2: slope is not defined, not in initial, and not in the data",
        ),
        ({"equations": "y = a - b t"}, (), "model.yaml, equations: line 1: expected an operator"),
        ({"initial": {"a": 5, "b": -1}}, (), "initial.b: must be above 0"),
        ({"outputs": {}}, (), "outputs: is needed"),
        ({}, ("--route", "oral"), "--route: is for a built-in model"),
        ({}, ("--fix", "c=1"), "is not a parameter of this model"),
    ],
)
def test_a_fault_in_a_model_file_is_located(prop, tmp_path, changes, options, message):
    done = fitted(prop, tmp_path, LINE | changes, *options)
    assert done.status == 2 and message in " ".join(done.err.split())


@pytest.mark.parametrize("name", LIBRARY)
def test_the_library_prints_each_model_as_a_file_that_can_be_fitted(prop, name):
    model = read_document(prop("library", name).out, "model.yaml", ModelFile)
    assert model.equations == LIBRARY[name].equations and model.initial == LIBRARY[name].initial
    assert name in prop.line("library --json")


@pytest.mark.parametrize(
    ("equations", "warning"),
    [
        ("y = a - b * t * (SIZE / 4)^0.75", "logarithm of SIZE, which is 0 or less for patient 0."),
        ("y = a - b * t * 1.2^SIZE * log(2 + SIZE)", None),
        ("B = b * SIZE; y = a - b * t", "SIZE has no effect on any output"),
    ],
)
def test_a_covariate_that_the_equations_cannot_use_is_warned_of(prop, tmp_path, equations, warning):
    rows = [f"{row},{row.partition(',')[0].replace('ID', 'SIZE')}\n" for row in ROWS.split()]
    done = fitted(prop, tmp_path, LINE | {"equations": equations}, rows="".join(rows))
    found = [line for line in " ".join(done.err.split()).split("Warning: ")[1:] if "SIZE" in line]
    assert done.status == 0 and [warning in line for line in found] == [True] * bool(warning), done.err


def test_the_time_under_another_name_and_logs_of_a_logarithm_are_refused(prop, tmp_path):
    done = fitted(prop, tmp_path, LINE | {"equations": "y = a - b * TIME"})
    assert done.status == 2 and "line 1: TIME is not defined; the time is t" in done.err
    name = "viral_clearance"
    model = {"library": name, "outputs": {"pd": {"error": "additive"}}, "initial": dict(LIBRARY[name].initial)}
    done = fitted(prop, tmp_path, model, "--log10-dv")
    assert done.status == 2 and "is itself a logarithm" in " ".join(done.err.split())
