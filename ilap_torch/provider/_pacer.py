"""`Pacer`: one request at a time, behind the caller's own ids."""

from collections.abc import Callable
from threading import Lock

import numpy as np
import torch

from ilap_torch.core.devices import standard_settings, to_host
from ilap_torch.core.errors import InputError, check_number
from ilap_torch.core.frames import in_order, is_pandas
from ilap_torch.matrices import LazyMatrix, is_one_block
from ilap_torch.policies import Pacing
from ilap_torch.provider._types import Ids, Served
from ilap_torch.provider._vocabulary import Id, Vocabulary, as_list


class Pacer:
    """Serves requests as they come, at prices that make the seats last. `Provider.pacer` makes one.

    The prices follow dual descent (Balseiro, Lu and Mirrokni, 2020). Any number of threads may share a pacer.

    Example:
        >>> pacer = Provider(["ann", "bo"], ["bar"]).pacer({"bar": 1}, expected=1)
        >>> pacer.serve("ann").item, pacer.serve("bo")
        ('bar', None)
        >>> pacer.release("bar")
        >>> pacer.left.tolist()
        [1]
    """

    def __init__(self, users: Vocabulary, items: Vocabulary, pacing: Pacing, unit: float) -> None:
        self._users, self._items, self._pacing, self._unit = users, items, pacing, unit
        self._scores, self._descent, self._lock = _rows(pacing.scores), pacing.descent, Lock()
        self._capacities = self.left

    @property
    def left(self) -> np.ndarray:
        """The seats left [M], in the order of the provider's items."""
        with self._lock:
            return self._descent.left[: len(self._items)].copy()

    def serve(self, user_id: Id, eligible: Ids | None = None) -> Served | None:
        """Take a seat for one request. That costs time in the number of items, and none in the number of users.

        Args:
            user_id: one that the provider had when it made the pacer.
            eligible: the ids of the items that are allowed, or a mask [M]. None allows all.

        Returns:
            The item and its price, or None if no seat is left that is worth its price to this user.

        Raises:
            InputError: if an id is unknown.
        """
        user = self._users.place(user_id.item() if isinstance(user_id, torch.Tensor) else user_id)
        allowed = None if eligible is None else self._allowed(eligible)
        with self._lock:
            scores = self._scores(user)
            sale = self._descent.serve(scores if allowed is None else np.where(allowed, scores, -np.inf))
        if sale is None:
            return None
        return Served(self._items.ids[sale[0]], max(sale[1] - self._pacing.discount, self._pacing.floor) * self._unit)

    def release(self, item_id: Id) -> None:
        """Take back a seat that was served, as when the user declines it or cancels.

        Args:
            item_id: its item.

        Raises:
            InputError: if none of that item's seats is out, since one more could be oversold.
        """
        item = self._items.place(item_id.item() if isinstance(item_id, torch.Tensor) else item_id)
        with self._lock:
            if self._descent.left[item] >= self._capacities[item]:
                raise InputError(f"No seat of {item_id!r} has been served, or all have been released already.")
            self._descent.release(item)

    def expect(self, requests: float) -> None:
        """Revise how many requests are still to come, as when a clock shows that a day is quieter than expected.

        Args:
            requests: from now on.
        """
        requests = check_number("requests", requests, 0)
        with self._lock:
            self._descent.expect(requests)

    def _allowed(self, eligible: Ids) -> np.ndarray:
        allowed, names = np.zeros(len(self._items), dtype=bool), as_list(eligible)
        if names and all(isinstance(name, bool) for name in names):
            if len(names) != len(allowed):
                raise InputError(f"A mask of eligible items needs {len(allowed)} entries, not {len(names)}.")
            return np.array(in_order(eligible, self._items.ids, "eligible") if is_pandas(eligible) else names, bool)
        allowed[self._items.places(names)] = True
        return allowed


def _rows(scores: LazyMatrix) -> Callable[[int], np.ndarray]:
    """From a user to their scores [M]. Only a small market's are all held."""
    if is_one_block(scores.shape, scores.device):
        return to_host(scores.dense()).astype(np.float64).__getitem__

    @standard_settings()
    def row(user: int) -> np.ndarray:
        return to_host(next(scores.blocks([torch.tensor([user]).to(scores.device)])))[0]

    # What all rows share is worked out with the first.
    row(0)
    return row
