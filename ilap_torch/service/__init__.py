"""This package holds the HTTP service of `ilap serve`. It needs the extra `serve`.

    _app, _guard, _bodies, _errors    HTTP
    _offers, _rounds, _answers        making offers, by `_choice` on a `_view` of the items and of what was published
    _items, _outcomes, _stock         the items, what becomes of offers, and the counts of seats
    _events, _users, _log             feedback in, and the log out
    _learner, _pricer                 what the one process that has the `_lease` does, in `_learning`
    _published, _rehearsal            what they publish, and how the prices are found
    _database, _tables, migrations    all the state that there is
    _processes                        starts the workers and the learner, and starts them again

Transactions lock rows in one order, so that none waits for another in a circle: the state, the lease, then offers or
users, and last the items. Users go in the order of their keys, and items in that of their places.
"""

from ilap_torch.service._app import create_app
from ilap_torch.service._guard import Guard
from ilap_torch.service._processes import listen, serve
from ilap_torch.service._settings import Settings

__all__ = ["Guard", "Settings", "create_app", "listen", "serve"]
