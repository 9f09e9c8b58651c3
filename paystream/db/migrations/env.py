"""Run by Alembic, on the connection that `paystream.db.migrate` opened."""

from alembic import context

context.configure(
    connection=context.config.attributes["connection"], version_table="paystream_version"
)
context.run_migrations()
