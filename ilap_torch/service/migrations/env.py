"""Alembic runs this to migrate, within the transaction that `_setup` has begun."""

from alembic import context

context.configure(**context.config.attributes, transactional_ddl=True)
context.run_migrations()
