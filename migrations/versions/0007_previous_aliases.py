"""An alias remembers the version that it pointed at before."""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    op.add_column("aliases", sa.Column("previous", sa.Integer))
