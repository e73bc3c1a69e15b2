"""Allocation: `shares` gives each arm's target share, and `urn` keeps the draws in balance with those shares."""

from rules.allocation.shares import allocate, pick_arm, probability_best

__all__ = ["allocate", "pick_arm", "probability_best"]
