"""Three simulated trials with their expected results, which ship so that an installed copy can check itself."""

from pathlib import Path

TRIALS = Path(__file__).parent / "trials"
