"""This module holds the confidence sets, and the projections onto them. Rows are one side's factors [B, N, R]."""

from dataclasses import dataclass

from torch import Tensor

from ilap_torch.learning._history import total
from ilap_torch.learning._precision import Precision


@dataclass(frozen=True)
class Ellipsoid:
    """These are the rows whose squared G-distance from `centre` is at most `radius` [B, 1, 1].

    Each row has the radius to itself (the paper's E_{2,inf}), or all rows have it `shared` (E_2).

    Example:
        >>> precision = Precision(OnPairs(Pairs(torch.arange(1), (1, 1, 1)), torch.tensor([4.0])), torch.ones(1, 1, 1))
        >>> region = Ellipsoid(precision, torch.zeros(1, 1, 1), radius=torch.ones(1, 1, 1), shared=False)
        >>> region.project(torch.full((1, 1, 1), 3.0))
        tensor([[[0.5000]]])
    """

    precision: Precision
    centre: Tensor
    radius: Tensor
    shared: bool

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        """Return the inner product over whatever shares one radius: [B, N, 1] or [B, 1, 1]."""
        return self.total(left * right)

    def total(self, rows: Tensor) -> Tensor:
        """Sum over whatever shares one radius: each row under E_{2,inf}, and all rows under E_2."""
        if self.shared:
            return self.precision.shards.sum(total(rows))
        return rows.sum(2, keepdim=True)

    def distance(self, rows: Tensor) -> Tensor:
        """Return the squared G-distance from the centre, to compare with `radius`."""
        offset = rows - self.centre
        return self.dot(offset, self.precision.times(offset))

    def project(self, rows: Tensor) -> Tensor:
        """Return the nearest point in the G norm, in which the set is a ball."""
        shrink = ratio(self.radius, self.distance(rows)).sqrt().clamp(max=1)
        return self.centre + shrink * (rows - self.centre)

    def onto_surface(self, step: Tensor, squared_length: Tensor) -> Tensor:
        """Project the centre plus a `step` of this squared G-length onto the surface. A step of 0 stays 0."""
        return self.centre + step * ratio(self.radius, squared_length).sqrt()


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Divide by a number that is not negative, so that the quotient stays finite when it is 0."""
    return numerator / denominator.clamp(min=1e-20)
