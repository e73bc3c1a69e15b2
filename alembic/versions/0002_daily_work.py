"""Add what balanced draws need, answers to data queries, the release of results, and second factors."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

APPEND_ONLY = ("query_answers", "releases")
KEPT = ("second_factors",)


def upgrade() -> None:
    op.add_column("draws", sa.Column("number", sa.Integer(), nullable=True))
    op.add_column("draws", sa.Column("record_key", sa.String(), nullable=True))
    op.add_column("draws", sa.Column("site", sa.String(), nullable=True))
    op.add_column("draws", sa.Column("covariates", sa.JSON(), nullable=True))
    op.add_column("draws", sa.Column("shares", sa.JSON(), nullable=True))
    op.create_table(
        "query_answers",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("trial_id", sa.String(), nullable=False),
        sa.Column("query_id", sa.String(), nullable=False),
        sa.Column("patient_id", sa.String(), nullable=True),
        sa.Column("query", sa.String(), nullable=False),
        sa.Column("answer", sa.String(), nullable=False),
        sa.Column("closes", sa.Boolean(), nullable=False),
        sa.Column("data_digest", sa.String(), nullable=False),
        sa.Column("author", sa.String(), nullable=False),
        sa.Column("at", sa.DateTime(timezone=True), nullable=False),
        sa.ForeignKeyConstraint(["trial_id"], ["trials.id"], name="fk_query_answers_trial_id"),
        sa.PrimaryKeyConstraint("id", name="pk_query_answers"),
    )
    op.create_index("ix_query_answers_trial_id", "query_answers", ["trial_id"])
    op.create_table(
        "releases",
        sa.Column("trial_id", sa.String(), nullable=False),
        sa.Column("chair", sa.String(), nullable=False),
        sa.Column("reason", sa.String(), nullable=True),
        sa.Column("at", sa.DateTime(timezone=True), nullable=False),
        sa.ForeignKeyConstraint(["trial_id"], ["trials.id"], name="fk_releases_trial_id"),
        sa.PrimaryKeyConstraint("trial_id", name="pk_releases"),
    )
    op.create_table(
        "second_factors",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("user_id", sa.Integer(), nullable=False),
        sa.Column("secret", sa.String(), nullable=False),
        sa.Column("last_step", sa.Integer(), nullable=False),
        sa.Column("recovery_digests", sa.JSON(), nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("confirmed_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("revoked_at", sa.DateTime(timezone=True), nullable=True),
        sa.ForeignKeyConstraint(["user_id"], ["users.id"], name="fk_second_factors_user_id"),
        sa.PrimaryKeyConstraint("id", name="pk_second_factors"),
    )
    op.create_index("ix_second_factors_user_id", "second_factors", ["user_id"])
    _protect()


def _protect() -> None:
    if op.get_bind().dialect.name == "sqlite":
        for verb, tables in (("update", APPEND_ONLY), ("delete", APPEND_ONLY + KEPT)):
            for table in tables:
                op.execute(
                    f"CREATE TRIGGER {table}_no_{verb} BEFORE {verb} ON {table} "
                    "BEGIN SELECT RAISE(ABORT, 'nothing is overwritten'); END"
                )
        return
    for verbs, tables in (("UPDATE OR DELETE OR TRUNCATE", APPEND_ONLY), ("DELETE OR TRUNCATE", KEPT)):
        for table in tables:
            op.execute(f"CREATE TRIGGER {table}_kept BEFORE {verbs} ON {table} EXECUTE FUNCTION refuse_change()")
