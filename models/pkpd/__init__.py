"""Population PK/PD: structural models, their solver, and the fit by SAEM."""
