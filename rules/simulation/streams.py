"""Each random number depends only on the seed, the trial, its purpose and the patient's index."""

from enum import IntEnum

import numpy as np
from scipy.special import ndtri

from models.arrays import Array, Indices

_BLOCK = 128


class Purpose(IntEnum):
    """These numbers select the streams. Changing one changes every simulated trial."""

    ARRIVAL = 0
    RANDOMISATION = 1
    COVARIATES = 2
    PARAMETERS = 3
    OUTCOMES = 4
    MISSED_DOSES = 5
    DOSE_TIMES = 6
    MISSED_SAMPLES = 7
    SAMPLE_TIMES = 8
    ASSAYS = 9
    ANALYSIS = 10
    ICU = 11


class Streams:
    """One trial's tables of random numbers: one table per purpose, with a row per patient."""

    def __init__(self, seed: int, trial_index: int) -> None:
        self._seed, self._trial_index = seed, trial_index
        self._blocks: dict[tuple[Purpose, int, int], Array] = {}

    def uniforms(self, purpose: Purpose, patients: Indices, width: int) -> Array:
        """[patients, width], strictly between 0 and 1. A greater width only adds columns."""
        blocks, rows = np.divmod(patients, _BLOCK)
        found = np.empty((len(patients), width))
        for block in set(blocks.tolist()):
            found[blocks == block] = self._block(purpose, block, width)[rows[blocks == block]]
        return found

    def uniform(self, purpose: Purpose, patient: int) -> float:
        block, row = divmod(patient, _BLOCK)
        return float(self._block(purpose, block, 1)[row, 0])

    def normals(self, purpose: Purpose, patients: Indices, width: int) -> Array:
        return ndtri(self.uniforms(purpose, patients, width))

    def analysis_seed(self, number: int) -> int:
        """Below 2^31, so that any database column holds it."""
        return int(self._sequence(Purpose.ANALYSIS, number).generate_state(1)[0] >> 1)

    def _block(self, purpose: Purpose, block: int, width: int) -> Array:
        if (key := (purpose, block, width)) not in self._blocks:
            generator = np.random.default_rng(self._sequence(purpose, block))
            self._blocks[key] = np.maximum(generator.random((width, _BLOCK)).T, 2.0**-54)
        return self._blocks[key]

    def _sequence(self, purpose: Purpose, position: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self._seed, spawn_key=(self._trial_index, int(purpose), position))
