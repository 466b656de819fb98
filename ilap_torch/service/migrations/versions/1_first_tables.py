"""Make the first tables."""

import sqlalchemy as sa
from alembic import op

revision = "1"
down_revision = None

_Key = sa.BigInteger().with_variant(sa.Integer, "sqlite")


def upgrade() -> None:
    _make_single_rows()
    _make_stock()
    _make_feedback()


def _make_single_rows() -> None:
    state = op.create_table(
        "ilap_state",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("serial", sa.BigInteger, nullable=False),
        sa.Column("objective", sa.Text, nullable=False),
        sa.Column("max_reward", sa.Double),
    )
    op.bulk_insert(state, [{"id": 1, "serial": 0, "objective": "welfare"}])
    lease = op.create_table(
        "ilap_lease",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("holder", sa.Text),
        sa.Column("until", sa.Double, nullable=False),
        sa.Column("learnt", sa.BigInteger, nullable=False),
    )
    op.bulk_insert(lease, [{"id": 1, "until": 0, "learnt": 0}])
    op.create_table(
        "ilap_published",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("time", sa.Double, nullable=False),
        sa.Column("content", sa.LargeBinary, nullable=False),
    )


def _make_stock() -> None:
    op.create_table(
        "ilap_items",
        sa.Column("place", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("name", sa.Text, nullable=False, unique=True),
        sa.Column("serial", sa.BigInteger, nullable=False),
        sa.Column("capacity", sa.BigInteger, nullable=False),
        sa.Column("sold", sa.BigInteger, nullable=False),
        sa.Column("held", sa.BigInteger, nullable=False),
        sa.Column("floor", sa.Double, nullable=False),
        sa.Column("closes", sa.Double),
        sa.Column("expected", sa.Double),
        sa.Column("stated", sa.Double, nullable=False),
        sa.Column("requests_before", sa.BigInteger, nullable=False),
        sa.Column("features", sa.Text),
        sa.CheckConstraint("held >= 0 AND sold + held <= capacity", name="ilap_never_oversold"),
    )
    op.create_index("ilap_items_serial", "ilap_items", ["serial"])

    op.create_table(
        "ilap_requests",
        sa.Column("key", _Key, primary_key=True),
        sa.Column("name", sa.Text),
        sa.Column("time", sa.Double, nullable=False),
        sa.Column("user", sa.Text),
        sa.Column("wanted", sa.Integer, nullable=False),
        sa.Column("eligible", sa.LargeBinary),
        sqlite_autoincrement=True,
    )
    _index_some("ilap_requests_name", "ilap_requests", "name", "name IS NOT NULL", unique=True)
    op.create_index("ilap_requests_user", "ilap_requests", ["user"])

    op.create_table(
        "ilap_offers",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("user", sa.Text, nullable=False),
        sa.Column("item", sa.Integer, nullable=False),
        sa.Column("price", sa.Double, nullable=False),
        sa.Column("propensity", sa.Double),
        sa.Column("chance", sa.Double, nullable=False),
        sa.Column("time", sa.Double, nullable=False),
        sa.Column("expires", sa.Double, nullable=False),
        sa.Column("outcome", sa.Text),
        sa.Column("serial", sa.BigInteger),
        sqlite_with_rowid=False,
    )
    op.create_index("ilap_offers_user", "ilap_offers", ["user"])
    _index_some("ilap_offers_held", "ilap_offers", "expires", "outcome IS NULL")
    _index_some("ilap_offers_serial", "ilap_offers", "serial", "serial IS NOT NULL")


def _make_feedback() -> None:
    op.create_table(
        "ilap_users",
        sa.Column("key", _Key, primary_key=True),
        sa.Column("name", sa.Text, unique=True),
        sa.Column("serial", sa.BigInteger, nullable=False),
        sa.Column("features", sa.Text),
        sa.Column("scores", sa.LargeBinary),
    )
    op.create_index("ilap_users_serial", "ilap_users", ["serial"])

    op.create_table(
        "ilap_events",
        sa.Column("key", _Key, primary_key=True),
        sa.Column("digest", sa.LargeBinary, unique=True),
        sa.Column("serial", sa.BigInteger, nullable=False),
        sa.Column("user", sa.BigInteger, nullable=False),
        sa.Column("item", sa.Integer),
        sa.Column("reward", sa.Double),
        sa.Column("time", sa.Double),
        sa.Column("received", sa.Double),
        sqlite_autoincrement=True,
    )
    op.create_index("ilap_events_serial", "ilap_events", ["serial"])
    op.create_index("ilap_events_user", "ilap_events", ["user"])


def _index_some(name: str, table: str, column: str, condition: str, unique: bool = False) -> None:
    where = sa.text(condition)
    op.create_index(name, table, [column], unique=unique, sqlite_where=where, postgresql_where=where)
