"""Classes as a researcher would write them. Config files name them as `tests.own.NAME`."""

import random
from pathlib import Path

import numpy as np
import torch
from pytorch_lightning import Callback
from torch import nn

from ilap_torch.data import Fixed
from ilap_torch.market import Market
from ilap_torch.policies import Belief, CxIlap, Explorer, Model, Policy, Pricing, UpperBound
from ilap_torch.simulation import MarketRule


class Thompson(Explorer):
    scale: float = 1.0

    def scores(self, belief):
        draws = torch.randn(belief.mean.shape, device=belief.mean.device)
        return belief.mean + self.scale * belief.deviation * draws


class Network(Policy):
    """It keeps every kind of state, draws from every global generator, and has attributes named like the parts."""

    optimizer: object = torch.optim.Adam

    def prepare(self):
        self.model = nn.Sequential(nn.Linear(self.problem.items, 5), nn.Dropout(0.3), nn.Linear(5, self.problem.items))
        self.optimizers = [self.optimizer(self.parameters(), lr=0.02)]
        self.schedule = torch.optim.lr_scheduler.StepLR(self.optimizers[0], 2, 0.7)

    def believe(self):
        means = self.history.means()
        loss = (self.history.counts * (self.model(means) - means) ** 2).sum((1, 2))
        self.optimizers[0].zero_grad()
        loss.sum().backward()
        self.optimizers[0].step()
        self.schedule.step()
        self.log("network/loss", loss)
        return Belief(means + 0.1 * self.model(means))

    def scores(self, belief):
        return belief.mean + (np.random.rand() + random.random()) * torch.rand_like(belief.mean)  # noqa: NPY002


class Reporting(Model):
    """It logs a new name in its third round."""

    name_logged: str = "late"

    def believe(self):
        self.log("rounds played", self.round)
        if self.round == 2:
            self.log(self.name_logged, torch.tensor(self.problem.instances) + 0.5)
        return Belief(self.history.means() + 0.1)


class Flat(Pricing):
    price: float = 0.25

    def offered(self, prices, quote):
        return np.full_like(prices, self.price)


class Rebate(Pricing):
    amount: float = 0.125

    def discount(self, quote):
        return self.amount


class Seats(MarketRule):
    seats: int = 1

    def draw(self, users, items, generator):
        return Market(np.full(items, self.seats), np.ones(users, int))


class Shapeless(MarketRule):
    def draw(self, users, items, generator):
        return Market(np.ones(users, int), np.ones(items, int))


class Stars(Fixed):
    def __init__(self, users, items, rank):
        super().__init__(np.outer(np.linspace(0.5, 1, users), np.linspace(2, 5, items)))


class Heir(CxIlap):
    pass


class Bolder(CxIlap):
    exploration = 2.0


class Rescoring(CxIlap):
    def scores(self, belief):
        return belief.mean


class Bounded(CxIlap):
    default_explorer = UpperBound(exploration=0.7)
    default_pricing = Rebate(floor=None)


class Faulty(Policy):
    def believe(self):
        return 1 / 0


class Tally(Callback):
    """It counts the rounds, in a resumed run too, and writes down the regret of each."""

    def __init__(self, stop_after=None):
        self.rounds, self.stop_after = 0, stop_after

    def on_train_batch_end(self, trainer, *arguments):
        self.rounds += 1
        if trainer.is_global_zero:
            with Path("tally.txt").open("a") as file:
                print(self.rounds, float(trainer.callback_metrics["regret/round"]), file=file)
            trainer.should_stop = self.rounds == self.stop_after

    def state_dict(self):
        return {"rounds": self.rounds}

    def load_state_dict(self, state):
        self.rounds = state["rounds"]
