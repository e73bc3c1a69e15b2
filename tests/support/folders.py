"""Where the studies find others' data, and keep their partial results."""

from pathlib import Path

from app.simulation.software import software

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"
KEPT = ROOT / "build" / "validation"


def study_folder(name: str) -> Path:
    """Return a study's folder. A change to the engine starts a new one, so that results are never mixed."""
    return KEPT / "simulations" / "-".join(software().values()) / name
