"""The structural PK/PD models give one patient's concentration, exposure and biomarker over time."""
