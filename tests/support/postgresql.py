"""Scratch space on a PostgreSQL server, for tests and benchmarks."""

import secrets
from contextlib import contextmanager

import psycopg
from sqlalchemy import make_url


@contextmanager
def scratch_schema(server):
    """The address of an empty schema of its own, which is dropped afterwards."""
    url, schema = make_url(server).set(drivername="postgresql"), f"test_{secrets.token_hex(6)}"
    with psycopg.connect(url.render_as_string(hide_password=False), autocommit=True) as connection:
        connection.execute(f"CREATE SCHEMA {schema}")
    try:
        yield url.update_query_dict({"options": f"-csearch_path={schema}"}).render_as_string(hide_password=False)
    finally:
        with psycopg.connect(url.render_as_string(hide_password=False), autocommit=True) as connection:
            connection.execute(f"DROP SCHEMA {schema} CASCADE")
