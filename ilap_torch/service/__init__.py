"""The HTTP service of `ilap serve`. It needs the extra `serve`.

    _app, _guard, _bodies, _metrics   HTTP
    _items, _offers, _outcomes        the stock: what there is, taking seats, and what becomes of them
    _events, _log                     feedback in, and the log out
    _view                             a worker's copy of the items and of what was published, and its quotes
    _learner, _pricer                 the two threads of the one process that has the `_lease`
    _published, _rehearsal            what they publish, and how the prices are found
    _database, _tables, migrations    all the state that there is
    _processes                        starts the workers and the learner, and starts them again

Transactions lock rows in one order, so that none waits for another in a circle: the state, the lease, offers or users,
and last the items, in the order of their places.
"""

from ilap_torch.service._app import create_app
from ilap_torch.service._processes import serve
from ilap_torch.service._settings import Settings

__all__ = ["Settings", "create_app", "serve"]
