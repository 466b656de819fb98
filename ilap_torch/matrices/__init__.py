"""Users x items matrices are never held whole. They are sets of pairs, or values that come in blocks of rows."""

from ilap_torch.matrices._batch import Batch, Values
from ilap_torch.matrices._factors import Factors, truncated_sum
from ilap_torch.matrices._jittered import Jittered
from ilap_torch.matrices._matrix import (
    Dense,
    LazyMatrix,
    Mapped,
    Product,
    SelectedRows,
    block_rows,
    collected,
    is_small,
    kernels,
    matmul,
)
from ilap_torch.matrices._operators import OnFactors, OnPairs, Operator
from ilap_torch.matrices._packed import Triangle, gram, outer_products, triangle
from ilap_torch.matrices._pairs import Pairs
from ilap_torch.matrices._sparse import Patched, Sparse
from ilap_torch.matrices._ucb import UcbFormula, Variance, upper_bounds

__all__ = [
    "Batch",
    "Dense",
    "Factors",
    "Jittered",
    "LazyMatrix",
    "Mapped",
    "OnFactors",
    "OnPairs",
    "Operator",
    "Pairs",
    "Patched",
    "Product",
    "SelectedRows",
    "Sparse",
    "Triangle",
    "UcbFormula",
    "Values",
    "Variance",
    "block_rows",
    "collected",
    "gram",
    "is_small",
    "kernels",
    "matmul",
    "outer_products",
    "triangle",
    "truncated_sum",
    "upper_bounds",
]
