"""Use cases of the DSMB between analyses: safety checks, suspensions, orders about treatment, and notices."""
