from datetime import UTC, datetime

import numpy as np
import pytest

from app.intake.folders import load_folder
from app.reference import EXAMPLE_FOLDER
from models.pkpd.fit import fit
from rules.analysis.subjects import subjects
from rules.cut import at_cut
from rules.follow_up import courses
from rules.protocol import Protocol


@pytest.mark.parametrize("residuals", ["normal", "student"])
def test_a_covariate_that_duplicates_clearance_leaves_an_error_the_standard_error_of_its_profile_likelihood(residuals):
    """The worked example has three drug samples a patient, and creatinine clearance in its equations."""
    folder = load_folder(EXAMPLE_FOLDER, datetime.now(UTC))
    data = at_cut(folder.data, max(patient.randomised_at for patient in folder.data.patients))

    def fitted(**fixed):
        document = folder.protocol.model_dump(exclude_unset=True)
        document["pkpd"] |= {"residuals": residuals, "fixed": document["pkpd"]["fixed"] | fixed}
        document["pkpd"]["initial"] = {k: v for k, v in document["pkpd"]["initial"].items() if k not in fixed}
        protocol = Protocol.model_validate(document)
        return fit(protocol.pkpd.model, subjects(protocol, courses(protocol, data)), protocol.pkpd.initial, 1).summary

    best, step = fitted(), 0.3
    error = best.parameters["pk_proportional"]
    ends = [fitted(pk_proportional=error.estimate * np.exp(shift)).minus_2_log_likelihood for shift in (-step, step)]
    by_profile = error.estimate * step / np.sqrt(np.mean(ends) - best.minus_2_log_likelihood)
    assert error.se == pytest.approx(by_profile, rel=0.1)
