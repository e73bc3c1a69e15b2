"""A steady state is reached by a run-in of doses, which must be long enough for the slowest patient's half-life."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from models.pkpd.data import Subject
from models.pkpd.saem.algorithm import Saem
from models.pkpd.saem.likelihood import Study, log_likelihoods

_GROWTH, LONGEST_RUN_IN = 4, 1024
# A longer run-in may change the patients' log-likelihoods by this much in all.
_TOLERANCE = 0.1


def run_in_doses(subjects: Sequence[Subject]) -> int:
    """Return the length of the longest run-in, or 0 if nobody is put in a steady state."""
    return max((reset.doses for one in subjects for reset in one.dosing.resets if reset.interval_h), default=0)


def with_longer_run_in(subjects: Sequence[Subject]) -> list[Subject]:
    def lengthened(subject: Subject) -> Subject:
        resets = tuple(replace(reset, doses=_GROWTH * reset.doses) for reset in subject.dosing.resets)
        return replace(subject, dosing=replace(subject.dosing, resets=resets))

    return list(map(lengthened, subjects))


def is_steady(run: Saem, study: Study, longer: Study) -> bool:
    """Say whether a longer run-in leaves the likelihood as it is, over the draws of every patient's parameters."""
    error, phi = run.layout.error(run.theta), run.chains.phi[:, None].copy()
    change = log_likelihoods(longer, error, phi) - log_likelihoods(study, error, phi)
    return bool(np.abs(change).mean(axis=(1, 2)).sum() < _TOLERANCE)
