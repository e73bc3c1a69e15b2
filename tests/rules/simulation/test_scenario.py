import numpy as np
import pytest
import yaml
from scipy import stats

from app.intake.protocols import read_document
from app.problems import InvalidInputError
from rules.simulation import BUILTIN_SCENARIOS, Scenario, builtin_scenario, default_protocol
from rules.simulation.catalogue import builtin_scenario_yaml
from rules.simulation.compatibility import conflicts, pairing_notes
from rules.simulation.scenario import Distribution
from tests.rules.simulation.examples import PAPER, infusion, protocol, scenario


@pytest.mark.parametrize("name", BUILTIN_SCENARIOS)
def test_a_built_in_scenario_reads_as_a_users_file_would_and_fits_its_protocol(name):
    read = read_document(builtin_scenario_yaml(name), "file", Scenario)
    assert (read, read.name) == (builtin_scenario(name), name)
    assert not list(conflicts(given := default_protocol(read), read))
    # The ICU's scenarios run under the recommended keys, which fit Student residuals to their normal ones.
    robust = ["the residuals of pk and pd are Student in the fit, but truly normal."] * name.startswith("icu-")
    assert [note.partition(": ")[2] for note in pairing_notes(given, read)] == robust


@pytest.mark.parametrize("name", ["null", "007", "1.10"])
def test_an_unquoted_name_stays_as_typed(name):
    text = builtin_scenario_yaml("1").replace('name: "1"', f"name: {name}")
    assert read_document(text, "file", Scenario).name == name


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ("beta: 0.8", "betta: 0.8", "efficacy.betta: is not a known key; did you mean beta?"),
        ("beta: 0.8", "beta: .nan", "efficacy.beta"),
        ("beta: 0.8", "beta: 0.8\n  prognosis: {vmax: 1}", "efficacy.prognosis.vmax: is not a PK/PD parameter"),
        ("cl: 5", "cl: -5", "pkpd.values.cl: must be above 0"),
        ("    omega_v: 0.4\n", "", "pkpd.values: needs a true value for omega_v"),
        ("omega_v: 0.4", "omega_v: -0.4", "pkpd.values.omega_v: must be above 0"),
        ("cl: 5", "cl: 5\n    km: 2", "pkpd.values.km: is not a parameter of this model"),
        ("arrivals_per_hour: 0.0134", "arrivals_per_hour: 0", 'arrivals_per_hour: "0" must be at least'),
        ("graduate: [r6, r8]", "graduate: [r6]\n  stop_safety: [r6]", 'targets.stop_safety: "r6" is already'),
        ("toxicity:", "covariates: {age: {distribution: normal, mean: 60}}\ntoxicity:", "covariates.age.sd: is needed"),
        ("toxicity:", "deaths: {treated: {probability: 30, within_h: 4}}\ntoxicity:", "deaths.treated.probability"),
    ],
)
def test_a_malformed_scenario_is_refused_with_the_key_and_the_cause(before, after, message):
    with pytest.raises(InvalidInputError) as refusal:
        read_document(builtin_scenario_yaml("1").replace(before, after, 1), "mine.yaml", Scenario)
    assert f"mine.yaml, {message}" in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "reference"),
    [
        ("{distribution: normal, mean: 80, sd: 10, minimum: 70}", stats.truncnorm(-1, np.inf, 80, 10)),
        ("{distribution: lognormal, median: 75, sd_log: 0.2}", stats.lognorm(0.2, scale=75)),
        ("{distribution: uniform, minimum: 18, maximum: 90}", stats.uniform(18, 72)),
    ],
)
def test_covariate_quantiles_match_scipy(text, reference):
    levels = np.array([0.001, 0.3, 0.9])
    assert Distribution(**yaml.safe_load(text)).quantiles(levels) == pytest.approx(reference.ppf(levels))


def test_a_scenario_for_another_drug_conflicts_with_the_protocol():
    keys = {key for key, _ in conflicts(infusion()[0], scenario())}
    assert keys == {"pkpd.route", "covariates", "targets.graduate"}


def test_a_misspecified_model_or_another_reference_is_allowed_and_noted():
    assert "elimination is linear in the fit, but truly michaelis_menten" in pairing_notes(PAPER, scenario("2"))[0]
    assert "own reference regimen (800 mg" in pairing_notes(protocol(reference_regimen="r1"), scenario())[0]
