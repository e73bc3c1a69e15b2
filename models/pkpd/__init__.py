"""This package holds the population PK/PD models: their equations, their solver, and their fit by SAEM."""
