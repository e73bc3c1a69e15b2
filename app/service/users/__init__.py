"""Use cases for users: accounts, roles, passwords and tokens."""
