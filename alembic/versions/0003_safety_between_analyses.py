"""Add safety checks, suspensions, orders about treatment, proposed amendments and acknowledgements."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

APPEND_ONLY = ("safety_results", "treatment_rulings", "proposals", "proposal_rulings", "acknowledgements")
KEPT = ("safety_checks", "suspensions", "order_letters")


def upgrade() -> None:
    op.create_table(
        "acknowledgements",
        sa.Column("trial_id", sa.String(), nullable=False),
        sa.Column("user_name", sa.String(), nullable=False),
        sa.Column("notice", sa.String(), nullable=False),
        sa.Column("at", sa.DateTime(timezone=True), nullable=False),
        sa.ForeignKeyConstraint(["trial_id"], ["trials.id"], name="fk_acknowledgements_trial_id"),
        sa.PrimaryKeyConstraint("trial_id", "user_name", "notice", name="pk_acknowledgements"),
    )
    op.create_table(
        "proposal_rulings",
        sa.Column("trial_id", sa.String(), nullable=False),
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("approved", sa.Boolean(), nullable=False),
        sa.Column("user_name", sa.String(), nullable=False),
        sa.Column("full_name", sa.String(), nullable=False),
        sa.Column("meaning", sa.String(), nullable=False),
        sa.Column("reason", sa.String(), nullable=True),
        sa.Column("at", sa.DateTime(timezone=True), nullable=False),
        sa.ForeignKeyConstraint(["trial_id"], ["trials.id"], name="fk_proposal_rulings_trial_id"),
        sa.PrimaryKeyConstraint("trial_id", "number", name="pk_proposal_rulings"),
    )
    op.create_table(
        "proposals",
        sa.Column("trial_id", sa.String(), nullable=False),
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("base_version", sa.Integer(), nullable=False),
        sa.Column("content", sa.String(), nullable=False),
        sa.Column("author", sa.String(), nullable=False),
        sa.Column("reason", sa.String(), nullable=True),
        sa.Column("at", sa.DateTime(timezone=True), nullable=False),
        sa.ForeignKeyConstraint(["trial_id"], ["trials.id"], name="fk_proposals_trial_id"),
        sa.PrimaryKeyConstraint("trial_id", "number", name="pk_proposals"),
    )
    op.create_table(
        "safety_checks",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("status", sa.String(), nullable=False),
        sa.Column("stage", sa.String(), nullable=True),
        sa.Column("attempt", sa.Integer(), nullable=False),
        sa.Column("worker", sa.String(), nullable=True),
        sa.Column("lease_until", sa.DateTime(timezone=True), nullable=True),
        sa.Column("queued_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("trial_id", sa.String(), nullable=False),
        sa.Column("failure", sa.String(), nullable=True),
        sa.ForeignKeyConstraint(["trial_id"], ["trials.id"], name="fk_safety_checks_trial_id"),
        sa.PrimaryKeyConstraint("id", name="pk_safety_checks"),
    )
    op.create_index("ix_safety_checks_status", "safety_checks", ["status"])
    op.create_index("ix_safety_checks_trial_id", "safety_checks", ["trial_id"])
    op.create_table(
        "treatment_rulings",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("trial_id", sa.String(), nullable=False),
        sa.Column("number", sa.Integer(), nullable=True),
        sa.Column("arm", sa.String(), nullable=False),
        sa.Column("stop", sa.Boolean(), nullable=False),
        sa.Column("standing", sa.String(), nullable=False),
        sa.Column("user_name", sa.String(), nullable=False),
        sa.Column("full_name", sa.String(), nullable=False),
        sa.Column("meaning", sa.String(), nullable=False),
        sa.Column("reason", sa.String(), nullable=False),
        sa.Column("at", sa.DateTime(timezone=True), nullable=False),
        sa.ForeignKeyConstraint(["trial_id"], ["trials.id"], name="fk_treatment_rulings_trial_id"),
        sa.PrimaryKeyConstraint("id", name="pk_treatment_rulings"),
        sa.UniqueConstraint("trial_id", "number", name="uq_treatment_rulings_trial_id_number"),
    )
    op.create_table(
        "order_letters",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("status", sa.String(), nullable=False),
        sa.Column("stage", sa.String(), nullable=True),
        sa.Column("attempt", sa.Integer(), nullable=False),
        sa.Column("worker", sa.String(), nullable=True),
        sa.Column("lease_until", sa.DateTime(timezone=True), nullable=True),
        sa.Column("queued_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("ruling_id", sa.Integer(), nullable=False),
        sa.Column("trial_id", sa.String(), nullable=False),
        sa.Column("failure", sa.String(), nullable=True),
        sa.Column("pdf", sa.LargeBinary(), nullable=True),
        sa.ForeignKeyConstraint(["ruling_id"], ["treatment_rulings.id"], name="fk_order_letters_ruling_id"),
        sa.ForeignKeyConstraint(["trial_id"], ["trials.id"], name="fk_order_letters_trial_id"),
        sa.PrimaryKeyConstraint("id", name="pk_order_letters"),
        sa.UniqueConstraint("ruling_id", name="uq_order_letters_ruling_id"),
    )
    op.create_index("ix_order_letters_status", "order_letters", ["status"])
    op.create_index("ix_order_letters_trial_id", "order_letters", ["trial_id"])
    op.create_table(
        "safety_results",
        sa.Column("check_id", sa.Integer(), nullable=False),
        sa.Column("trial_id", sa.String(), nullable=False),
        sa.Column("cut", sa.DateTime(timezone=True), nullable=False),
        sa.Column("input_digest", sa.String(), nullable=False),
        sa.Column("protocol_version", sa.Integer(), nullable=False),
        sa.Column("history", sa.String(), nullable=False),
        sa.Column("seed", sa.BigInteger(), nullable=False),
        sa.Column("finished_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("content", sa.String(), nullable=False),
        sa.Column("versions", sa.JSON(), nullable=False),
        sa.ForeignKeyConstraint(["check_id"], ["safety_checks.id"], name="fk_safety_results_check_id"),
        sa.ForeignKeyConstraint(["trial_id"], ["trials.id"], name="fk_safety_results_trial_id"),
        sa.PrimaryKeyConstraint("check_id", name="pk_safety_results"),
    )
    op.create_index("ix_safety_results_trial_id", "safety_results", ["trial_id"])
    op.create_table(
        "suspensions",
        sa.Column("check_id", sa.Integer(), nullable=False),
        sa.Column("arm", sa.String(), nullable=False),
        sa.Column("trial_id", sa.String(), nullable=False),
        sa.Column("ended_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("ended_by", sa.String(), nullable=True),
        sa.Column("reason", sa.String(), nullable=True),
        sa.ForeignKeyConstraint(["check_id"], ["safety_checks.id"], name="fk_suspensions_check_id"),
        sa.ForeignKeyConstraint(["trial_id"], ["trials.id"], name="fk_suspensions_trial_id"),
        sa.PrimaryKeyConstraint("check_id", "arm", name="pk_suspensions"),
    )
    op.create_index("ix_suspensions_trial_id", "suspensions", ["trial_id"])
    op.add_column("runs", sa.Column("report_failure", sa.String(), nullable=True))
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
