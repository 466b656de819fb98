"""A symmetric R x R matrix is packed into a vector of P = R (R + 1) / 2: its upper triangle, row by row."""

from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from ilap_torch.core.devices import empty
from ilap_torch.matrices._matrix import block_rows, matmul

# A product adds up its terms one by one. Over many like rows, its rounding would grow with their number.
_RUN = 256


class Triangle(NamedTuple):
    """These are tables for packing and unpacking."""

    left: Tensor  # [R, P]: a vector times this gives the first factor of each packed number of its outer product
    right: Tensor
    entries: Tensor  # where each packed number lies in the flat matrix
    places: Tensor  # where each entry of the flat matrix lies in the vector
    copies: Tensor  # how often each packed number occurs in the matrix


@cache
def triangle(rank: int, dtype: torch.dtype, device: torch.device) -> Triangle:
    """Return the tables for matrices of this `rank`."""
    with torch.device("cpu"):
        rows, columns = torch.triu_indices(rank, rank)
        places = torch.empty(rank, rank, dtype=torch.int64)
        identity = torch.eye(rank, dtype=dtype)
        places[rows, columns] = places[columns, rows] = torch.arange(len(rows))
    copies = (1 + (rows != columns)).to(dtype)
    parts = identity[:, rows], identity[:, columns], rows * rank + columns, places.flatten(), copies
    return Triangle(*(part.to(device) for part in parts))


def gram(rows: Tensor) -> Tensor:
    """Return rows^T rows [B, R, R], for rows [B, N, R]."""
    whole = rows.shape[1] // _RUN * _RUN
    runs = rows[:, :whole].unflatten(1, (whole // _RUN, _RUN))
    rest = rows[:, whole:]
    if whole:
        return (runs.mT @ runs).sum(1) + matmul(rest.mT, rest)
    return matmul(rest.mT, rest)


def outer_products(rows: Tensor) -> Tensor:
    """Return each row's [..., R] product with itself, packed [..., P]."""
    tables = triangle(rows.shape[-1], rows.dtype, rows.device)
    size = block_rows(rows.shape[-1] ** 2, rows.device)
    products = empty(rows, *rows.shape[:-1], len(tables.copies))
    for some, theirs in zip(rows.flatten(0, -2).split(size), products.flatten(0, -2).split(size), strict=True):
        torch.mm(some, tables.left, out=theirs).mul_(some @ tables.right)
    return products
