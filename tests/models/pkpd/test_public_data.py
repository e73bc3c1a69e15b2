import pytest

from models.effort import Effort
from models.pkpd.fit import fit
from tests.support import pkpd_public as public
from tests.support.pkpd_public import allowances, value_of

pytestmark = pytest.mark.usefixtures("shared")


@pytest.mark.parametrize("case", [*public.PK_FITS, public.WARFARIN_JOINT], ids=lambda case: case.file)
def test_the_fit_matches_nonmem_monolix_or_nlmixr2(case):
    effort = Effort.QUICK if case.file.startswith("acop") else Effort.FULL
    summary = fit(case.model, case.subjects(), None, 1, effort).summary
    assert summary.converged
    for name, value, _, allowed in allowances(case):
        assert value_of(summary, name)[0] == pytest.approx(value, abs=allowed), name


def test_standard_errors_on_theophylline_match_monolix():
    case = public.THEOPHYLLINE_MONOLIX
    ours = fit(case.model, case.subjects(), None, 1).summary.parameters
    assert {name: value.se for name, value in ours.items()} == pytest.approx(
        {name: se for name, (_, se) in case.published().items()}, rel=0.15
    )


@pytest.mark.parametrize("effort", Effort)
def test_theophylline_escapes_a_start_with_absorption_and_elimination_swapped(effort):
    case = public.THEOPHYLLINE
    values = fit(case.model, case.subjects(), {"ka": 0.085, "cl": 2.7, "v": 1.7}, 1, effort).population.values
    assert (values["ka"], values["v"]) == pytest.approx((1.57, 31.5), rel=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_with_a_lag_every_seed_reaches_monolixs_likelihood(seed):
    # One patient's posterior has two modes, and staying in the lesser costs 28.
    case = public.WARFARIN_LAG
    assert fit(case.model, case.subjects(), None, seed).summary.minus_2_log_likelihood == pytest.approx(657.36, abs=3)


def test_a_start_with_a_huge_omega_does_not_stay_there():
    case, initial = public.WARFARIN_LAG, {"ka": 7, "cl": 0.37, "v": 2, "tlag": 1.2, "omega_ka": 4.4}
    assert fit(case.model, case.subjects(), initial, 21).summary.minus_2_log_likelihood == pytest.approx(657.36, abs=3)


def test_a_patient_stranded_by_the_start_does_not_hand_two_compartments_to_the_swapped_fit():
    case, initial = public.TWO_COMPARTMENTS, {"ka": 0.228, "cl": 2.638, "v": 59.84, "q": 0.858, "v2": 159.115}
    values = fit(case.model, case.subjects(), initial, 31, likelihood=False).population.values
    assert (values["ka"], values["v"]) == pytest.approx((0.932, 68.6), rel=0.05)


def test_a_start_with_too_little_additive_error_does_not_hide_a_patients_lag():
    initial = {"ka": 1.251, "cl": 0.38, "v": 3.32, "tlag": 0.968, "pk_additive": 0.094, "pk_proportional": 0.22}
    initial |= {"omega_ka": 1.477, "omega_cl": 0.346, "omega_v": 1.077, "omega_tlag": 0.696}
    case = public.WARFARIN_LAG
    assert fit(case.model, case.subjects(), initial, 61).summary.minus_2_log_likelihood == pytest.approx(657.36, abs=3)
