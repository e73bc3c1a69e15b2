"""A new table or time column is either handled or refused. It is never dropped, and never passes a cut unseen."""

from dataclasses import dataclass, fields
from datetime import datetime
from typing import get_args

import pytest

from rules.cut import at_cut
from rules.records import RECORD_TYPES, Outcome, Patient, Table, TrialData
from tests.rules.builders import at

PATIENTS = (Patient("p", "r2", at(0)),)


@dataclass(frozen=True)
class Visit:
    patient_id: str
    visited_at: datetime


@dataclass(frozen=True)
class WithVisits(TrialData):
    visits: tuple[Visit, ...] = ()


@dataclass(frozen=True)
class WithReadmission(Outcome):
    readmitted_at: datetime | None = None


def test_every_list_of_the_tables_names_the_same_ones():
    assert [table.name for table in fields(TrialData)] == list(RECORD_TYPES) == list(get_args(Table))


def test_a_table_that_the_cut_has_no_rule_for_is_refused():
    with pytest.raises(NotImplementedError, match="visits"):
        at_cut(WithVisits(PATIENTS), at(10))


def test_the_latest_time_covers_every_table_and_every_time_column():
    assert TrialData().latest_time() is None
    assert WithVisits(PATIENTS, visits=(Visit("p", at(5)),)).latest_time() == at(5)
    assert TrialData(PATIENTS, outcomes=(WithReadmission("p", at(3), readmitted_at=at(7)),)).latest_time() == at(7)


@pytest.mark.parametrize(("cut_h", "known_h"), [(6, None), (7, 7)])
def test_a_new_time_in_an_outcome_is_unknown_until_it_has_happened(cut_h, known_h):
    data = TrialData(PATIENTS, outcomes=(WithReadmission("p", at(3), readmitted_at=at(7)),))
    assert at_cut(data, at(cut_h)).data.outcomes[0].readmitted_at == at(known_h)
