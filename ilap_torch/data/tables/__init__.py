"""The one table reader: ratings, and tables of an id with numbers."""

from ilap_torch.data.tables._ids import natural_order, spreadsheet_safe
from ilap_torch.data.tables._options import ReadOptions
from ilap_torch.data.tables._read import Keyed, Ratings, read_attributes, read_counts, read_features, read_ratings
from ilap_torch.data.tables._unpack import ARCHIVE_ERRORS

__all__ = [
    "ARCHIVE_ERRORS",
    "Keyed",
    "Ratings",
    "ReadOptions",
    "natural_order",
    "read_attributes",
    "read_counts",
    "read_features",
    "read_ratings",
    "spreadsheet_safe",
]
