"""This is the program that `_highs` starts. It answers pickled calls on its standard input until that is closed."""

import os
import pickle
import signal
import sys
from queue import SimpleQueue
from threading import Thread
from typing import Any


def main() -> None:
    # Ctrl-C reaches the caller too, which then ends this process.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    from scipy import optimize

    requests: SimpleQueue[Any] = SimpleQueue()
    Thread(target=_listen, args=(requests,), daemon=True).start()
    reply: Any = True
    while True:
        pickle.dump(reply, replies)
        replies.flush()
        function, arguments = requests.get()
        result = getattr(optimize, function)(**arguments)
        marginals = result.get("ineqlin", {}).get("marginals")
        reply = result.status, result.x, result.get("mip_dual_bound"), marginals, result.message


def _listen(requests: SimpleQueue[Any]) -> None:
    """Pass requests on, and end the process in the middle of a search if the caller has gone."""
    try:
        while True:
            requests.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)


if __name__ == "__main__":
    main()
