"""Every use case of the service, as a function of the service and the acting user.

Each use case checks the user's roles, keeps results from blinded roles and writes the audit trail itself, so the API
and the web pages cannot differ.

- `users`: `accounts` and `credentials`.
- `trial`: `trials` (the protocol), `amendments`, `conduct`, `data_entry`, `records` and `randomisation`.
- `analysis`: `analyses`, `signoff`, `rulings`, `data_changes` and `replay`. The worker calls `runs`, `computing`
  and `reminders`.
- `board`: `suspensions`, `orders` and `notices`. The worker calls `checks`.
- `audit`, `restoring` and `simulations`.

They store through `_store`, and share `core`, `access`, `roles`, `states`, `errors`, `chain` (the audit trail's format)
and `leases`. The trial's own rules, including what a chair may overrule, are in the package `rules`.
"""
