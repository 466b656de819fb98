"""Bayesian matrix factorisation by one Gibbs chain that runs on from round to round."""

import torch
from torch import Tensor, nn

from ilap_torch.learning._belief import Belief
from ilap_torch.learning._ellipsoid import Metric
from ilap_torch.learning._history import History, total
from ilap_torch.learning._residual import Residual

K = dict(guess=0.1, pseudo=1.0, bias=0.05, memory=0.9, rb=1, temp=1.0, rel=0,tie=0,sph=0.0,ana=1)


class GibbsFactorisation(nn.Module):
    users: Tensor
    items: Tensor
    level: Tensor
    mean: Tensor
    variance: Tensor

    def __init__(self, history: History, rank: int, residual: bool) -> None:
        super().__init__()
        instances, users, items = history.counts.shape
        like = history.counts
        self.residual = Residual(instances, like.dtype, residual)
        self.register_buffer("users", like.new_zeros(instances, users, rank + 1))
        self.register_buffer("items", like.new_zeros(instances, items, rank + 1))
        v = like.new_full((instances, 1, rank + 1), K["guess"] / rank**0.5)
        v[..., 0] = K["bias"] ** 2
        self.register_buffer("guess", v, persistent=False)
        self.register_buffer("user_prior", v.clone())
        self.register_buffer("item_prior", v.clone())
        self.register_buffer("level", like.new_full((instances, 1, 1), 0.5))
        self.register_buffer("mean", torch.zeros_like(like))
        self.register_buffer("variance", torch.zeros_like(like))

    def forward(self, history: History, noise: Tensor, normals: Tensor, restart: bool) -> Belief:
        means, n_users = history.means(), self.users.shape[1]
        sweeps = len(normals)
        for sweep, normal in enumerate(normals * K["temp"]):
            precisions = self.residual.precisions(history.counts, noise)
            centred = means - self.level
            self.users, um, uc = self._draw(precisions, centred, self.items, self.user_prior, normal[:, :n_users])
            first = self._m(uc, self.items)
            self.items, im, ic = self._draw(precisions.mT, centred.mT, self.users, self.item_prior, normal[:, n_users:])
            rb = (first + self._m(self.users, ic)) / 2
            for side in (self.users, self.items):
                shift = side[..., :1].mean(1, keepdim=True)
                side[..., :1] -= shift
                self.level = self.level + shift
            up, ip = ((side.square().sum(1, keepdim=True) + K["pseudo"] * self.guess) / (side.shape[1] * K["temp"]**2 + K["pseudo"]) for side in (self.users, self.items))
            if K["tie"]:
                g = (up[..., 1:] * ip[..., 1:]).sqrt()
                self.users[..., 1:] *= (g / up[..., 1:]).sqrt(); self.items[..., 1:] *= (g / ip[..., 1:]).sqrt()
                g = torch.lerp(g, g.mean(2, keepdim=True), K["sph"])
                up[..., 1:] = g; ip[..., 1:] = g
            self.user_prior, self.item_prior = up, ip
            sample = self.users[..., 1:] @ self.items[..., 1:].mT + (self.users[..., :1] + self.level) + self.items[..., :1].mT
            self.residual.learn(precisions, means - sample)
            rate = 1 - K["memory"]
            if restart:
                rate = max(rate, 1 / max(sweep - sweeps // 2 + 1, 1))
            change = (rb if K['rb'] else sample) - self.mean
            self.mean += rate * change
            if K["rel"]:
                c = change - change.mean(2, keepdim=True) if K["rel"] in (1,3) else change
                if K["rel"] > 1: c = c - c.mean(1, keepdim=True)
                self.rel = (1 - rate) * torch.addcmul(getattr(self,"rel",0*c), c, c, value=rate)
            self.variance = (1 - rate) * torch.addcmul(self.variance, change, change, value=rate)
        variance = self.rel if K["rel"] else self.variance
        if K["ana"]: variance = um.leverages() + im.leverages().mT
        if K["ana"]==2: variance = um.leverages()
        return self.residual.belief(self.mean, variance, history.counts, means, noise)

    def _draw(self, precisions, centred, other, prior, normals):
        partners = other.clone()
        partners[..., 0] = 1
        metric = Metric(precisions, partners, torch.diag_embed(1 / prior[:, 0]))
        mo = (precisions * (centred - other[..., :1].mT)) @ partners
        return metric.solve(mo, normals), metric, metric.solve(mo)

    def _m(self, u, i):
        return u[..., 1:] @ i[..., 1:].mT + (u[..., :1] + self.level) + i[..., :1].mT
