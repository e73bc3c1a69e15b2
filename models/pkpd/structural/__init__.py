"""Structural PK/PD models: one patient's concentration, exposure and biomarker over time."""
