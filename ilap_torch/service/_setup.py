"""Get a database ready: make or upgrade its tables, and store the settings that all machines share."""

from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Connection, delete, select, update

from ilap_torch.core.errors import InputError
from ilap_torch.service._database import FAILURES, cause_of, open_database
from ilap_torch.service._settings import Settings
from ilap_torch.service._tables import lease, next_serial, published, state, users

VERSION_TABLE = "ilap_version"


def set_up(settings: Settings) -> None:
    """Do it in one transaction, so that a failure changes nothing and several machines may start at once."""
    database = open_database(settings.database)
    try:
        database.create()
        with database.writing() as connection:
            database.exclude_others(connection)
            _upgrade(connection, database.name)
            _store(connection, settings)
    except (*FAILURES, OSError) as error:
        raise InputError(f"Could not open the database {database.name}: {cause_of(error)}") from None
    finally:
        database.close()


def _upgrade(connection: Connection, name: str) -> None:
    config = Config(attributes={"connection": connection, "version_table": VERSION_TABLE})
    config.set_main_option("script_location", str(Path(__file__).with_name("migrations")).replace("%", "%%"))
    known = [each.revision for each in ScriptDirectory.from_config(config).walk_revisions()]
    version = MigrationContext.configure(connection, opts={"version_table": VERSION_TABLE}).get_current_revision()
    if version is not None and version not in known:
        raise InputError(
            f"The database {name} has version {version}, and this release reads up to {known[0]}. Upgrade ilap-torch."
        )
    command.upgrade(config, "head")


def _store(connection: Connection, settings: Settings) -> None:
    stored = connection.execute(select(state).with_for_update()).one()
    objective = settings.objective or stored.objective
    max_reward = settings.max_reward or stored.max_reward
    if objective == "revenue" and max_reward is None:
        raise InputError(
            "The first prices for revenue need a scale. Give --max-reward, as about the most that anybody would pay."
        )
    if (objective, max_reward) == (stored.objective, stored.max_reward):
        return
    # What was published no longer holds. A learner that loses its lease starts afresh.
    next_serial(connection)
    connection.execute(update(state).values(objective=objective, max_reward=max_reward))
    connection.execute(update(lease).values(holder=None, until=0, learnt=0))
    connection.execute(delete(published))
    connection.execute(update(users).values(scores=None))
