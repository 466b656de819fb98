"""A timeline learns by the time of each event, however late it comes, and as if withdrawn ones had never come.

Events wait in a log until a belief is needed. Most are then simply added. Where the past has changed, the policy goes
back to a checkpoint, and learns the events since then again in order. Each process logs its own users' events, and all
of them take the same steps.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import ceil, inf, sqrt
from typing import Any, NamedTuple

import numpy as np

from ilap_torch.policies import Algorithm, joined_state
from ilap_torch.provider._events import EventLog, as_events
from ilap_torch.storage.parts import Piece

# A whole log is learnt in at most this many steps, and a part of it in that times the root of its share.
_STEPS = 64
# A change may hide among late events that each fit, so all are put in order once they are this share of the log.
# Nor is more than this share of it left unjudged.
_MOST_LATE = 0.25
# A log without ids holds at most so many events, or so many for each pair. Then half that many of the latest stay.
_LONG = 2**17
_LONG_PER_PAIR = 4

Build = Callable[[], Algorithm]


class Checkpoint(NamedTuple):
    """This is a policy's `state` after the log's events up to this `time`, or None if it had no feedback."""

    time: float
    state: dict[str, Any] | None

    @classmethod
    def of(cls, time: float, policy: Algorithm) -> "Checkpoint":
        if not policy.model.rewards_seen:
            return cls(time, None)
        return cls(time, copy.deepcopy(policy.stored()))

    def policy(self, build: Build) -> Algorithm:
        policy = build()
        if self.state is not None:
            policy.restore(self.state)
        return policy


@dataclass
class Timeline:
    """This has a `log`, the `checkpoints` before it and perhaps near its end, and what the present policy made of it.

    That has learnt the events `until` a time, of which so many came `late`, and saw no change after `changed`.
    It has yet to look for one after the `watermark`, since more events of those times are likely to come.
    """

    log: EventLog
    checkpoints: list[Checkpoint]
    until: float = -inf
    changed: float = -inf
    late: int = 0
    watermark: float = inf

    @classmethod
    def begun(cls, policy: Algorithm, width: int) -> "Timeline":
        """Begin a timeline after whatever the policy has observed, for events of so many numbers."""
        return cls(EventLog(width, policy.problem.shards), [Checkpoint.of(-inf, policy)])

    @property
    def is_settled(self) -> bool:
        return not self.log.waiting and self.log.undone == inf

    def copy(self) -> "Timeline":
        """Return one that may be settled while this one stays as it is."""
        return replace(self, log=copy.copy(self.log), checkpoints=list(self.checkpoints))

    def without_withdrawn(self, policy: Algorithm, build: Build) -> Algorithm:
        """Drop all that was learnt from events that have been withdrawn, so that no saved file holds any of it.

        Return the policy to go on with. After a withdrawal it has no feedback, since `settle` starts from a checkpoint.
        """
        if self.checkpoints[1:] and self.log.undone <= self.checkpoints[1].time:
            del self.checkpoints[1:]
        if self.log.undone == inf or not policy.model.rewards_seen:
            return policy
        blank = build()
        blank.model.succeed(policy.model)
        return blank

    def settle(self, policy: Algorithm, build: Build) -> Algorithm:
        """Learn the log as it stands. Return this policy, or a new one from `build` if the past has changed."""
        log = self.log
        new = log.rows(log.learnt)
        first_new = -log.shards.max(-float(new[:, 0].min(initial=inf)))
        earliest = min(log.undone, first_new, self.watermark)
        size, pairs, late, with_ids = self._counts(policy, new)
        most = max(_LONG, _LONG_PER_PAIR * pairs)
        is_too_long = not with_ids and size > most
        is_disordered = self.late + late > _MOST_LATE * size
        self.late = 0 if is_disordered else self.late + late

        is_before_checkpoint = len(self.checkpoints) > 1 and earliest <= self.checkpoints[1].time
        if is_disordered or is_too_long or is_before_checkpoint:
            del self.checkpoints[1:]

        def alarm_may_be_false() -> bool:
            """Late events may have set off an alarm, or be older than one."""
            return late > 0 and earliest <= self.changed

        has_unfinished_past = min(log.undone, self.watermark) < inf
        must_go_back = has_unfinished_past or is_too_long or is_disordered or alarm_may_be_false()
        if not must_go_back:
            self._learn(policy, new)
            must_go_back = alarm_may_be_false()
        if must_go_back:
            if is_too_long:
                pause = self._ranked(np.sort(log.rows()[:, 0]), -most // 2)
            elif policy.model.minds_order:
                # The next events may well be as late, or twice that.
                pause = np.nextafter(2 * earliest - log.latest, -inf)
            else:
                pause = -inf
            self._move_watermark(first_new, late)
            policy = self._learn_again(policy, build, float(pause))

        if is_too_long and len(self.checkpoints) > 1:
            log.keep(after=self.checkpoints[1].time)
            self.checkpoints = [self.checkpoints[1]._replace(time=-inf)]
        log.mark_learnt()
        self.until = log.latest
        return policy

    def _counts(self, policy: Algorithm, new: np.ndarray) -> list[int]:
        """Count over all processes the events, the pairs at most, the `new` events that are late, and logs with ids."""
        late = 0
        if policy.model.minds_order:
            late = int((new[:, 0] <= self.until).sum())
        own = [len(self.log), len(policy.history.keys) + len(new), late, self.log.has_ids]
        return self.log.shards.sum(np.array(own, np.int64)).tolist()

    def _move_watermark(self, first_new: float, late: int) -> None:
        """Expect more events from the time of the first new one on, if some were late but only a little."""
        shards = self.log.shards
        times = self.log.rows()[:, 0]
        # Events that reach far back are a backfill, and say nothing of how late others will be.
        if late and shards.sum(int((times > first_new).sum())) <= _MOST_LATE * shards.sum(len(times)):
            self.watermark = first_new
        elif first_new < inf:
            self.watermark = inf

    def _learn_again(self, present: Algorithm, build: Build, pause: float) -> Algorithm:
        """Learn from the last checkpoint on, and make a new one at the time `pause`."""
        start = self.checkpoints[-1]
        rows = self.log.rows()
        policy = start.policy(build)
        times = rows[:, 0]
        self.changed = min(self.changed, start.time)
        early = rows[(times > start.time) & (times <= pause)]
        if self.log.shards.any(len(early)):
            self._learn(policy, early)
            policy.model.catch_up()
            self.checkpoints[1:] = [Checkpoint.of(pause, policy)]
        self._learn(policy, rows[(times > max(start.time, pause)) & (times <= self.watermark)])
        last = rows[times > max(start.time, pause, self.watermark)]
        if self.log.shards.any(len(last)):
            policy.model.observe_unjudged([as_events(last)])
        policy.model.succeed(present.model)
        return policy

    def _learn(self, policy: Algorithm, rows: np.ndarray) -> None:
        """Learn these rows in steps of about equal size. Equal times stay together."""
        count = self.log.shards.sum(len(rows))
        if not count:
            return
        if not policy.model.minds_order:
            return policy.observe([as_events(rows)])
        rows = rows[np.argsort(rows[:, 0], kind="stable")]
        alarms = policy.model.alarms()
        size = ceil(count / ceil(_STEPS * sqrt(count / self.log.shards.sum(len(self.log)))))
        starts = np.searchsorted(rows[:, 0], np.unique(self._ranked(rows[:, 0], np.arange(0, count, size))))
        policy.model.replay([[as_events(step)] for step in np.split(rows, starts[1:])])
        if policy.model.alarms() > alarms:
            self.changed = self.log.shards.max(float(rows[:, 0].max(initial=self.changed)))

    def _ranked(self, times: np.ndarray, ranks: Any) -> Any:
        """Return those of these `ranks` among all processes' ascending times, or nearly. Negative ones count back."""
        times, counts = self.log.shards.sketch(times)
        return times[np.searchsorted(counts.cumsum(), ranks % counts.sum(), "right")]

    def grow(self, before: Build, after: Build) -> None:
        """Go on in a market with more users or items."""

        def grown(each: Checkpoint) -> Checkpoint:
            policy = after()
            policy.inherit(each.policy(before))
            return Checkpoint.of(each.time, policy)

        self.checkpoints = [each if each.state is None else grown(each) for each in self.checkpoints]

    def shrink(self, before: Build, after: Build, users: np.ndarray, items: np.ndarray) -> None:
        """Move the users and items to these places, and forget those in -1."""
        start = self.checkpoints[0]
        if start.state is not None:
            policy = after()
            policy.model.take_feedback(start.policy(before).model, users, items)
            start = Checkpoint.of(start.time, policy)
        self.log.move(users, items)
        self.checkpoints = [start]
        # Each of these may be the time of an event that has gone.
        self.until = self.log.latest
        self.changed = -inf
        self.watermark = inf

    def stored(self) -> dict[str, Any]:
        return vars(self) | {"log": self.log.stored(), "checkpoints": list(map(tuple, self.checkpoints))}

    @classmethod
    def restored(cls, pieces: Sequence[Piece], policy: Algorithm) -> "Timeline":
        """Make the timeline of the users in these pieces of what was `stored`, who are those of a new `policy`."""
        stored = pieces[0].state
        checkpoints = [
            Checkpoint(time, state and joined_state(policy, [each.at("checkpoints", k, 1) for each in pieces]))
            for k, (time, state) in enumerate(stored["checkpoints"])
        ]
        marks = (stored[name] for name in ("until", "changed", "late", "watermark"))
        log = EventLog.restored([each.at("log") for each in pieces], policy.problem.shards)
        return cls(log, checkpoints, *marks)
