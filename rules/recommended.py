"""The recommended protocol keys serve `prop init`, the demo and the built-in ICU scenarios alike."""

from importlib.resources import files
from typing import Any

import yaml


def recommended_yaml() -> str:
    """The keys as text, each with its reason in a comment."""
    return (files(__package__) / "recommended.yaml").read_text(encoding="utf-8")


def recommended_keys() -> dict[str, Any]:
    return yaml.safe_load(recommended_yaml())
