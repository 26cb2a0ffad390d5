"""The tables. A change here needs a migration; a test holds the two together."""

import sqlalchemy as sa

# Alembic's record of the last migration. Its default name may belong to another application.
VERSION_TABLE = "fewfit_version"

metadata = sa.MetaData(
    naming_convention={
        "pk": "pk_%(table_name)s",
        "fk": "fk_%(table_name)s_%(referred_table_name)s",
        "ix": "ix_%(table_name)s_%(column_0_name)s",
    }
)

# Keys sort by code point on both databases, so that pages come in the same order.
Key = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
Json = sa.JSON(none_as_null=True)
Time = sa.Double  # seconds since 1970

datasets = sa.Table(
    "datasets",
    metadata,
    sa.Column("id", Key, primary_key=True),
    sa.Column("state", sa.Text, nullable=False),  # loading, ready or deleted
    sa.Column("touched_at", Time, nullable=False),
    sa.Column("chunk_rows", sa.Integer, nullable=False),
    sa.Column("info", Json, nullable=False),
    sa.Column("truth", sa.LargeBinary),  # a simulation's true basis and weights
    sa.Column("folder", sa.Text),  # the URL of an imported one's rows, which no table holds
)

# A dataset's rows, grouped by task. Row r is in chunk r // chunk_rows.
dataset_chunks = sa.Table(
    "dataset_chunks",
    metadata,
    sa.Column("dataset", Key, sa.ForeignKey("datasets.id"), primary_key=True),
    sa.Column("number", sa.Integer, primary_key=True),
    sa.Column("parquet", sa.LargeBinary, nullable=False),
)

dataset_tasks = sa.Table(
    "dataset_tasks",
    metadata,
    sa.Column("dataset", Key, sa.ForeignKey("datasets.id"), primary_key=True),
    sa.Column("task", Key, primary_key=True),
    sa.Column("first_row", sa.BigInteger, nullable=False),
    sa.Column("n_rows", sa.BigInteger, nullable=False),
)

jobs = sa.Table(
    "jobs",
    metadata,
    sa.Column("id", Key, primary_key=True),
    sa.Column("kind", sa.Text, nullable=False),
    sa.Column("status", sa.Text, nullable=False, index=True),
    sa.Column("dataset", Key, nullable=False),  # the one that it needs; "" for an import
    sa.Column("request", Json, nullable=False),
    sa.Column("run", sa.Integer, nullable=False),  # only the newest run may write
    sa.Column("beat", sa.BigInteger, nullable=False),  # rises while that run's worker lives
    sa.Column("attempts", sa.Integer, nullable=False),
    sa.Column("step", Json),
    sa.Column("result", Json),
    sa.Column("error", Json),
    sa.Column("created_at", Time, nullable=False),
    sa.Column("started_at", Time),
    sa.Column("ended_at", Time),
)

# Where a run of an import or score job writes. Unless the run succeeds, its files are removed.
leftovers = sa.Table(
    "leftovers",
    metadata,
    sa.Column("job", Key, primary_key=True),
    sa.Column("run", sa.Integer, primary_key=True),
    sa.Column("kind", sa.Text, nullable=False),
    sa.Column("url", sa.Text, nullable=False),
    sa.Column("sweeps", sa.Integer, nullable=False),  # how often they have been removed
    sa.Column("failures", sa.Integer, nullable=False),  # and how often that failed
    sa.Column("due_at", Time, nullable=False),
)

# A row for each worker that takes jobs, and for each machine where one has failed to start.
workers = sa.Table(
    "workers",
    metadata,
    sa.Column("id", Key, primary_key=True),
    sa.Column("seen_at", Time, nullable=False),
    sa.Column("failure", sa.Text),
)

# A name's row is never deleted, so no version number is ever given twice. Every write under the
# name raises `changes` first: that row lock orders the writers, and the count tells caches.
models = sa.Table(
    "models",
    metadata,
    sa.Column("name", Key, primary_key=True),
    sa.Column("last_version", sa.Integer, nullable=False),
    sa.Column("changes", sa.BigInteger, nullable=False),
    # How many of those changes were to tasks alone. They leave the rest of a cache as it is.
    sa.Column("task_changes", sa.BigInteger, nullable=False, server_default=sa.text("0")),
)

versions = sa.Table(
    "versions",
    metadata,
    sa.Column("name", Key, sa.ForeignKey("models.name"), primary_key=True),
    sa.Column("version", sa.Integer, primary_key=True),
    sa.Column("dataset", Key, sa.ForeignKey("datasets.id"), nullable=False, index=True),
    sa.Column("job", Key, nullable=False, index=True, unique=True),
    sa.Column("created_at", Time, nullable=False),
    sa.Column("info", Json, nullable=False),
    sa.Column("encoder", Json, nullable=False),
    sa.Column("arrays", sa.LargeBinary, nullable=False),
    sa.Column("explanation", sa.Text),  # JSON that only the report reads; release 0.1.0 stored none
)

aliases = sa.Table(
    "aliases",
    metadata,
    sa.Column("name", Key, primary_key=True),
    sa.Column("alias", Key, primary_key=True),
    sa.Column("version", sa.Integer, nullable=False),
    sa.Column("previous", sa.Integer),  # the version before the last move, which may be deleted
    sa.ForeignKeyConstraint(["name", "version"], ["versions.name", "versions.version"]),
)

tasks = sa.Table(
    "tasks",
    metadata,
    sa.Column("name", Key, sa.ForeignKey("models.name"), primary_key=True),
    sa.Column("task", Key, primary_key=True),
    sa.Column("revision", sa.BigInteger, nullable=False),
    # The revision that last replaced or deleted the task. Above 0, its training rows are hidden,
    # unless that was a delete that `keeps_training`.
    sa.Column("reset_revision", sa.BigInteger, nullable=False),
    sa.Column("deleted", sa.Boolean, nullable=False),
    sa.Column("solver", sa.Text, nullable=False),
    sa.Column("n_rows", sa.BigInteger, nullable=False),
    sa.Column("keeps_training", sa.Boolean, nullable=False, server_default=sa.false()),
    # The model's `task_changes` when this row was last written.
    sa.Column("change", sa.BigInteger, nullable=False, server_default=sa.text("0")),
    # The revision that last overwrote or deleted single rows, or 0 if none has since the reset.
    sa.Column("corrected_revision", sa.BigInteger, nullable=False, server_default=sa.text("0")),
    sa.Index("ix_tasks_name", "name", "change"),
)

# The rows of one adapt call, as they were sent: JSON {target, x: [{column: value}], y: [value]}.
# Revision 0 holds the corrections to a task's training rows: see `tasks.store.Batch`.
task_batches = sa.Table(
    "task_batches",
    metadata,
    sa.Column("name", Key, primary_key=True),
    sa.Column("task", Key, primary_key=True),
    sa.Column("revision", sa.BigInteger, primary_key=True),
    sa.Column("batch", sa.Text, nullable=False),
    sa.Column("stored_at", Time, nullable=False, server_default=sa.text("0")),
    sa.ForeignKeyConstraint(["name", "task"], ["tasks.name", "tasks.task"]),
)

# How well a version predicted the rows that one write appended to one task.
scores = sa.Table(
    "scores",
    metadata,
    sa.Column("name", Key, primary_key=True),
    sa.Column("version", sa.Integer, primary_key=True),
    sa.Column("change", sa.BigInteger, primary_key=True),  # the write, as in `tasks`
    sa.Column("place", sa.Integer, primary_key=True),  # orders the tasks of one write
    sa.Column("task", Key, nullable=False),
    sa.Column("revision", sa.BigInteger, nullable=False),  # of the batch that has the rows
    sa.Column("packed", sa.LargeBinary, nullable=False),  # an array of `models.staleness.SCORE`
    sa.ForeignKeyConstraint(
        ["name", "version"], ["versions.name", "versions.version"], ondelete="CASCADE"
    ),
)

# The scores that release 0.2.0 kept. They are only read, and come before those in `scores`.
monitors = sa.Table(
    "monitors",
    metadata,
    sa.Column("name", Key, primary_key=True),
    sa.Column("version", sa.Integer, primary_key=True),
    sa.Column("n_rows", sa.BigInteger, nullable=False),  # that were ever scored
    sa.Column("earliest", sa.LargeBinary, nullable=False),  # arrays of `staleness.OLD_SCORE`
    sa.Column("latest", sa.LargeBinary, nullable=False),
    sa.ForeignKeyConstraint(
        ["name", "version"], ["versions.name", "versions.version"], ondelete="CASCADE"
    ),
)

idempotency_keys = sa.Table(
    "idempotency_keys",
    metadata,
    sa.Column("key", Key, primary_key=True),
    sa.Column("fingerprint", sa.Text, nullable=False),
    sa.Column("answer", sa.Text, nullable=False),
    sa.Column("created_at", Time, nullable=False, index=True),
    # What the answer describes, such as "model/shops" and one of its tasks.
    sa.Column("subject", Key),
    sa.Column("task", Key),
    sa.Index("ix_idempotency_keys_subject", "subject", "task"),
)


MAX_NAME_BYTES = 63  # of a name in Postgres

_OUR_SCHEMA = sa.text(
    "SELECT nspname FROM pg_class JOIN pg_namespace ON relnamespace = pg_namespace.oid "
    "WHERE pg_class.oid = CAST(:table AS regclass)"
).bindparams(table=VERSION_TABLE)


def queue_schema(conn: sa.Connection) -> str:
    """The schema of DBOS's tables. On Postgres it is named after ours, so installs can coexist."""
    ours = "public" if conn.dialect.name == "sqlite" else conn.execute(_OUR_SCHEMA).scalar_one()
    if ours == "public":
        return "dbos"
    return f"dbos_{ours}".encode()[:MAX_NAME_BYTES].decode(errors="ignore")


def queue_url(conn: sa.Connection) -> str:
    """DBOS needs the database's name, which a URL may leave to libpq's defaults."""
    named = conn.engine.url
    if not named.database:
        named = named.set(database=conn.scalar(sa.select(sa.func.current_database())))
    return named.render_as_string(hide_password=False)
