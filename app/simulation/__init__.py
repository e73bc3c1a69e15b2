"""Many simulated trials: where they run, how a run resumes, and the files that it leaves."""

from app.simulation.request import SimulationRequest
from app.simulation.run import read_results, read_trials, run_simulation

__all__ = ["SimulationRequest", "read_results", "read_trials", "run_simulation"]
