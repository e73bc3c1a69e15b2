"""Edit checks compare a patient's records with one another and with the protocol.

Errors block an upload, and warnings become queries to the sites. `errors.check_trial` runs them all.
"""
