"""Three simulated trials with their expected results, which ship so that an installed copy can check itself."""

from pathlib import Path

TRIAL_FOLDERS = Path(__file__).parent / "trials"
