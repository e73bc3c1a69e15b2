import math
from datetime import timedelta

import pytest

from app.intake.checks.errors import check_trial
from tests.support.intake.uploads import NOW, PROTOCOL, amended, errors, upload, utc, warnings

START = utc(2026, 1, 5, 8)


def at(hours):
    return (START + timedelta(hours=hours)).isoformat()


def queries(protocol=PROTOCOL, **tables):
    batch = upload(protocol, **{"patients": f"\nA,r2,{at(0)}"} | tables)
    assert errors(batch.problems) == []
    return "\n".join(warnings(check_trial(batch, {}, protocol, NOW)))


@pytest.mark.parametrize(("wrong", "factor"), [(None, 1), (2, 1000), (11.5, 1e6), (48.5, 0.001)])
def test_a_trough_is_not_taken_for_another_unit_but_a_wrong_unit_is(wrong, factor):
    """One compartment with a half-life of 1.1 h, dosed every 12 h: the trough is 1,000 times below the peak."""
    times = (0.5, 1, 2, 11.5, 48.5, 49, 59.5)
    levels = {t: 40 * math.exp(-0.63 * (t % 12)) * (factor if t == wrong else 1) for t in times}
    found = queries(
        doses="".join(f"\nA,{at(hours)},100" for hours in range(0, 60, 12)),
        samples="".join(f"\nA,{at(t)},pk,{level:.6f}" for t, level in levels.items()),
    )
    assert found.count("its neighbours") == (wrong is not None)


@pytest.mark.parametrize(("onset_h", "is_queried"), [(10, False), (30, True)])
def test_an_event_that_a_withdrawal_keeps_from_counting_is_queried(onset_h, is_queried):
    found = queries(outcomes=f"\nA,,,{at(20)},", adverse_events=f"\nA,{at(onset_h)},Rash,3,no,yes")
    assert ("so it is no toxicity" in found) == is_queried


@pytest.mark.parametrize(("weight", "is_queried"), [(3.2, False), (240, False), (0, True), (999, True), (-99, True)])
def test_a_weight_that_nobody_has_is_queried(weight, is_queried):
    assert ("not a likely value" in queries(patients=f",weight_kg\nA,r2,{at(0)},{weight}")) == is_queried


@pytest.mark.parametrize(("last", "is_queried"), [(4.1, True), (900, False)])
def test_an_analyte_that_is_wholly_under_its_limit_is_queried(last, is_queried):
    rows = "".join(f"\nA,{at(hours)},pd,{value}" for hours, value in enumerate((3.9, 3.7, 3.5, 3.1, last)))
    assert ("every pd value is below" in queries(amended(pkpd={"pd_lloq": 200}), samples=rows)) == is_queried


@pytest.mark.parametrize(("seen_h", "is_queried"), [(150, True), (220, False)])
def test_a_discharge_is_overdue_until_it_is_known_to_have_lasted(seen_h, is_queried):
    tables = {"patients": f"\nA,control,{at(0)}", "outcomes": f"\nA,{at(140)},,,{at(seen_h)}"}
    assert ("overdue" in queries(amended(efficacy={"sustained_h": 72}), **tables)) == is_queried


@pytest.mark.parametrize(("factor", "is_queried"), [(1, False), (0.001, True)])
def test_a_patient_with_only_troughs_is_compared_with_the_others_troughs(factor, is_queried):
    times = dict.fromkeys("BCDEFG", (0.5, 1, 2, 11.5)) | {"A": (11, 11.5)}
    found = queries(
        patients="".join(f"\n{name},r2,{at(0)}" for name in times),
        doses="".join(f"\n{name},{at(0)},100" for name in times),
        samples="".join(
            f"\n{name},{at(t)},pk,{40 * math.exp(-0.7 * t) * (factor if name == 'A' else 1):.8f}"
            for name in times
            for t in times[name]
        ),
    )
    assert ("below the usual" in found) == is_queried
