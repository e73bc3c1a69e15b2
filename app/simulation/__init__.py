"""Run many simulated trials for a design's operating characteristics: the workers, resuming, and the result files."""

from app.simulation.request import SimulationRequest
from app.simulation.run import read_results, read_trials, run_simulation

__all__ = ["SimulationRequest", "read_results", "read_trials", "run_simulation"]
