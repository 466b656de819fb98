"""Learn from what has changed in the database, and publish the scores. A new learner starts from the first event."""

from collections.abc import Sequence
from itertools import islice

from sqlalchemy import Connection, bindparam, select, update

from ilap_torch.service._changes import Changes, changes_since, latest_rewards
from ilap_torch.service._lease import Lease
from ilap_torch.service._published import publish
from ilap_torch.service._pupil import Pupil, top_of_scale
from ilap_torch.service._tables import state, users

# A transaction writes the scores of so many pairs, so that no request waits long for it.
_PAIRS_AT_ONCE = 2**13
# Each step publishes the scores of all users with new feedback, and so many pairs of the others, the oldest first.
_PAIRS_A_STEP = 2**18
# With no --max-reward, so many of the latest rewards show the top of the scale.
_TELLING = 20_000
# All is learnt again if that top has risen or fallen by such a factor. A top that is too high does less harm.
_RISE = 1.1
_FALL = 4

_SET_SCORES = update(users).where(users.c.key == bindparam("of"), users.c.name.is_not(None))


class Learner:
    def __init__(self, lease: Lease) -> None:
        self._lease = lease
        self._pupil: Pupil | None = None
        self._serial = -1
        # The users whose published scores are older than the latest fit, from the oldest on.
        self._stale: dict[int, None] = {}
        self._must_scrub = False

    def step(self) -> None:
        """Learn anything that is new, and go on publishing."""
        with self._lease.database.reading() as connection:
            changes = self._read(connection)
        if changes:
            self._learn(changes)
        if self._must_scrub:
            self._must_scrub = not self._lease.database.scrub()

    def _read(self, connection: Connection) -> Changes | None:
        if connection.scalar(select(state.c.serial)) == self._serial and not self._stale:
            return None
        changes = changes_since(connection, self._serial)
        if self._pupil and (changes.max_reward or not len(changes.events)):
            return changes
        top = changes.max_reward or top_of_scale(latest_rewards(connection, _TELLING))
        if self._pupil and self._pupil.top / _FALL < top < self._pupil.top * _RISE:
            return changes
        if self._pupil:
            changes = changes_since(connection, -1)
        self._pupil = Pupil(changes.for_revenue, top)
        return changes

    def _learn(self, changes: Changes) -> None:
        pupil = self._pupil
        assert pupil
        self._must_scrub |= bool(changes.deleted or changes.withdrawn)
        if pupil.learn(changes):
            current = dict.fromkeys(pupil.users)
            self._stale = {key: None for key in self._stale if key in current} | current
            with self._lease.writing() as connection:
                publish(connection, pupil.prior())
            with_news = {*changes.user_features, *changes.events[:, 1].tolist(), *changes.purchases[:, 0].tolist()}
            self._publish([key for key in self._stale if key in with_news])
        self._publish(list(islice(self._stale, _PAIRS_A_STEP // max(pupil.item_count, 1))))
        self._serial = changes.serial
        if not self._stale:
            self._lease.renew(learnt=changes.serial)

    def _publish(self, keys: Sequence[int]) -> None:
        pupil = self._pupil
        assert pupil
        size = max(_PAIRS_AT_ONCE // max(pupil.item_count, 1), 1)
        for start in range(0, len(keys), size):
            some = sorted(keys[start : start + size])
            rows = [{"of": key, "scores": row.tobytes()} for key, row in zip(some, pupil.scores(some), strict=True)]
            with self._lease.writing() as connection:
                connection.execute(_SET_SCORES, rows)
            for key in some:
                del self._stale[key]
