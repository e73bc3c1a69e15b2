"""The tables, the transactions and the migrations, on SQLite and on PostgreSQL."""
