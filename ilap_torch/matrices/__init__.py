"""Users x items matrices that are never held whole: sets of pairs, and values that come in blocks of rows."""

from ilap_torch.matrices._batch import Batch, Values
from ilap_torch.matrices._factors import Factors
from ilap_torch.matrices._jittered import Jittered
from ilap_torch.matrices._matrix import Dense, LazyMatrix, Mapped, MappedRows, Product, block_rows, is_one_block
from ilap_torch.matrices._operators import OnPairs, Operator
from ilap_torch.matrices._pairs import Pairs
from ilap_torch.matrices._sparse import Patched, Sparse

__all__ = [
    "Batch",
    "Dense",
    "Factors",
    "Jittered",
    "LazyMatrix",
    "Mapped",
    "MappedRows",
    "OnPairs",
    "Operator",
    "Pairs",
    "Patched",
    "Product",
    "Sparse",
    "Values",
    "block_rows",
    "is_one_block",
]
