"""Add the versions of each trial's mapping."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.create_table(
        "mappings",
        sa.Column("trial_id", sa.String(), nullable=False),
        sa.Column("version", sa.Integer(), nullable=False),
        sa.Column("content", sa.String(), nullable=False),
        sa.Column("author", sa.String(), nullable=False),
        sa.Column("reason", sa.String(), nullable=True),
        sa.Column("at", sa.DateTime(timezone=True), nullable=False),
        sa.ForeignKeyConstraint(["trial_id"], ["trials.id"], name="fk_mappings_trial_id"),
        sa.PrimaryKeyConstraint("trial_id", "version", name="pk_mappings"),
    )
    if op.get_bind().dialect.name == "sqlite":
        for verb in ("update", "delete"):
            op.execute(
                f"CREATE TRIGGER mappings_no_{verb} BEFORE {verb} ON mappings "
                "BEGIN SELECT RAISE(ABORT, 'nothing is overwritten'); END"
            )
    else:
        op.execute(
            "CREATE TRIGGER mappings_kept BEFORE UPDATE OR DELETE OR TRUNCATE ON mappings "
            "EXECUTE FUNCTION refuse_change()"
        )
