"""Discharge and death in the ICU are competing risks, each with proportional hazards and a free baseline."""
