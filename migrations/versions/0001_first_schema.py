"""The first schema."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

Key = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def required(**types: Any) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name, kind in types.items()]


def optional(**types: Any) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind) for name, kind in types.items()]


def upgrade() -> None:
    create_datasets()
    create_jobs()
    create_models()
    create_tasks()


def create_datasets() -> None:
    op.create_table(
        "datasets",
        *required(id=Key, state=sa.Text, touched_at=sa.Double, chunk_rows=sa.Integer, info=sa.JSON),
        *optional(truth=sa.LargeBinary),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_table(
        "dataset_chunks",
        *required(dataset=Key, number=sa.Integer, parquet=sa.LargeBinary),
        sa.PrimaryKeyConstraint("dataset", "number"),
        sa.ForeignKeyConstraint(["dataset"], ["datasets.id"]),
    )
    if op.get_bind().dialect.name == "postgresql":  # Parquet is compressed already
        op.execute("ALTER TABLE dataset_chunks ALTER COLUMN parquet SET STORAGE EXTERNAL")
    op.create_table(
        "dataset_tasks",
        *required(dataset=Key, task=Key, first_row=sa.BigInteger, n_rows=sa.BigInteger),
        sa.PrimaryKeyConstraint("dataset", "task"),
        sa.ForeignKeyConstraint(["dataset"], ["datasets.id"]),
    )


def create_jobs() -> None:
    op.create_table(
        "jobs",
        *required(id=Key, kind=sa.Text, status=sa.Text, dataset=Key, request=sa.JSON),
        *required(run=sa.Integer, beat=sa.BigInteger, attempts=sa.Integer, created_at=sa.Double),
        *optional(started_at=sa.Double, ended_at=sa.Double),
        *optional(step=sa.JSON, error=sa.JSON, result=sa.JSON),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("ix_jobs_status", "jobs", ["status"])
    op.create_table(
        "idempotency_keys",
        *required(key=Key, fingerprint=sa.Text, created_at=sa.Double, answer=sa.Text),
        sa.PrimaryKeyConstraint("key"),
    )
    op.create_index("ix_idempotency_keys_created_at", "idempotency_keys", ["created_at"])


def create_models() -> None:
    op.create_table(
        "models",
        *required(name=Key, last_version=sa.Integer, changes=sa.BigInteger),
        sa.PrimaryKeyConstraint("name"),
    )
    op.create_table(
        "versions",
        *required(name=Key, version=sa.Integer, dataset=Key, job=Key, created_at=sa.Double),
        *required(info=sa.JSON, encoder=sa.JSON, arrays=sa.LargeBinary),
        sa.PrimaryKeyConstraint("name", "version"),
        sa.ForeignKeyConstraint(["name"], ["models.name"]),
        sa.ForeignKeyConstraint(["dataset"], ["datasets.id"]),
    )
    op.create_index("ix_versions_dataset", "versions", ["dataset"])
    op.create_index("ix_versions_job", "versions", ["job"], unique=True)
    op.create_table(
        "aliases",
        *required(name=Key, alias=Key, version=sa.Integer),
        sa.PrimaryKeyConstraint("name", "alias"),
        sa.ForeignKeyConstraint(["name", "version"], ["versions.name", "versions.version"]),
    )


def create_tasks() -> None:
    op.create_table(
        "tasks",
        *required(name=Key, task=Key, revision=sa.BigInteger, reset_revision=sa.BigInteger),
        *required(deleted=sa.Boolean, solver=sa.Text, n_rows=sa.BigInteger),
        sa.PrimaryKeyConstraint("name", "task"),
        sa.ForeignKeyConstraint(["name"], ["models.name"]),
    )
    op.create_table(
        "task_batches",
        *required(name=Key, task=Key, revision=sa.BigInteger, batch=sa.Text),
        sa.PrimaryKeyConstraint("name", "task", "revision"),
        sa.ForeignKeyConstraint(["name", "task"], ["tasks.name", "tasks.task"]),
    )
