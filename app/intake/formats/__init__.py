"""Other systems' formats: CDISC SDTM, REDCap and NONMEM."""
