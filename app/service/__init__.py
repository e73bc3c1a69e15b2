"""Every use case of the service, as functions of the service and the acting user.

Each checks the user's roles, keeps the firewall and writes the audit trail itself, so that the API and the web pages
cannot differ. They are in `accounts`, `credentials`, `trials`, `conduct`, `data_entry`, `records`, `randomisation`,
`analyses`, `signoff`, `audit`, `replay` and `simulations`. The worker uses `runs`, `leases`, `computing` and
`reminders`. Modules with a leading underscore are their shared machinery.
"""
