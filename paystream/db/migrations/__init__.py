"""Alembic's scripts. Revisions are numbered, so that they sort in order."""
