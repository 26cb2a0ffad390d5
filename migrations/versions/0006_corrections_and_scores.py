"""A task's rows may be corrected, and the monitor keeps its scores by task."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"

Key = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    op.add_column(
        "tasks",
        sa.Column("corrected_revision", sa.BigInteger, nullable=False, server_default=sa.text("0")),
    )
    op.create_table(
        "scores",
        sa.Column("name", Key, primary_key=True),
        sa.Column("version", sa.Integer, primary_key=True),
        sa.Column("change", sa.BigInteger, primary_key=True),
        sa.Column("place", sa.Integer, primary_key=True),
        sa.Column("task", Key, nullable=False),
        sa.Column("revision", sa.BigInteger, nullable=False),
        sa.Column("packed", sa.LargeBinary, nullable=False),
        sa.ForeignKeyConstraint(
            ["name", "version"], ["versions.name", "versions.version"], ondelete="CASCADE"
        ),
    )
