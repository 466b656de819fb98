"""A theatre's box office: it sells by day from several threads, and learns from the purchases overnight.

    python scripts/service.py FOLDER [DAYS]

Kill it at any moment and run it again: no seat is sold twice, and no purchase is lost or learnt twice. The customers
are invented.
"""

import sqlite3
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from threading import Lock

import numpy as np

from ilap_torch import Provider

SEATS = {"box": 10, "stalls": 40, "circle": 30, "balcony": 40}
CUSTOMERS, REQUESTS = [f"customer-{number:02}" for number in range(60)], 400
# The truth, in money. The provider never sees it.
rng = np.random.default_rng(0)
WORTH = np.array([70, 55, 45, 30]) + 8 * rng.normal(size=(60, 2)) @ rng.normal(size=(2, 4))


class BoxOffice:
    """Two files are all that lasts: the provider as of last night, and a database with a row for each request."""

    def __init__(self, folder: Path, database: sqlite3.Connection) -> None:
        self.model, self.database, self.lock = folder / "provider.ilap", database, Lock()
        self.sql("PRAGMA journal_mode = WAL")
        self.sql("CREATE TABLE IF NOT EXISTS requests (id PRIMARY KEY, day, customer, seat, price, bought)")
        self.sql("CREATE TABLE IF NOT EXISTS nights (day PRIMARY KEY)")
        if not self.model.exists():
            Provider(CUSTOMERS, list(SEATS), "bayes", max_reward=100, likelihood="purchase").save(self.model)

    def sql(self, statement: str, *values: object) -> list[tuple]:
        with self.lock, self.database:
            return self.database.execute(statement, values).fetchall()

    def sell(self, provider: Provider, day: int) -> None:
        """The requests that have no answer yet get the seats that are not sold yet."""
        answered = {name for (name,) in self.sql("SELECT id FROM requests WHERE day = ?", day)}
        sold = dict(self.sql("SELECT seat, SUM(bought) FROM requests WHERE day = ? GROUP BY seat", day))
        left = {seat: count - sold.get(seat, 0) for seat, count in SEATS.items()}
        pacer = provider.pacer(left, expected=max(REQUESTS - len(answered), 1))

        def answer(name: str, customer: int, mood: float) -> None:
            seat, price = pacer.serve(CUSTOMERS[customer]) or (None, None)
            bought = seat is not None and bool(WORTH[customer, provider.items.index(seat)] + mood >= price)
            # A sale counts once it is on disk, and only then would the customer be told.
            self.sql(
                "INSERT INTO requests VALUES (?, ?, ?, ?, ?, ?)", name, day, CUSTOMERS[customer], seat, price, bought
            )
            if seat is not None and not bought:
                pacer.release(seat)

        today = np.random.default_rng(day)
        queue = [(f"{day}/{k}", int(today.integers(60)), today.normal(0, 4)) for k in range(REQUESTS)]
        with ThreadPoolExecutor(4) as threads:
            list(threads.map(lambda request: answer(*request), (each for each in queue if each[0] not in answered)))

    def learn(self, provider: Provider, day: int) -> None:
        """If it dies between saving and noting that, the same events come again, and their ids make that harmless."""
        offers = self.sql("SELECT customer, seat, price, bought, id FROM requests WHERE day = ? AND seat NOTNULL", day)
        if offers:
            customers, seats, prices, bought, names = zip(*offers, strict=True)
            provider.observe_purchases(customers, seats, prices, bought, times=day, event_ids=names)
        provider.save(self.model)
        self.sql("INSERT INTO nights VALUES (?)", day)

    def run(self, days: int) -> None:
        provider = Provider.load(self.model)
        for day in range(1 + len(self.sql("SELECT day FROM nights")), 1 + days):
            self.sell(provider, day)
            self.learn(provider, day)
            [(offers, sales, revenue)] = self.sql(
                "SELECT COUNT(seat), SUM(bought), TOTAL(price * bought) FROM requests WHERE day = ?", day
            )
            print(
                f"day {day}: {offers} offers, {sales} of {sum(SEATS.values())} seats sold, for {revenue:.0f}",
                flush=True,
            )


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    (folder := Path(sys.argv[1])).mkdir(parents=True, exist_ok=True)
    with closing(sqlite3.connect(folder / "requests.sqlite", check_same_thread=False)) as database:
        BoxOffice(folder, database).run(int(sys.argv[2]) if sys.argv[2:] else 10)
