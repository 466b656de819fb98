"""The one table reader.

Bytes (`_unpack`, `_decode`) become a grid of text (`_formats`), in which `_header` finds the table. Each layout
(`_long`, `_wide`, `_choices`) puts forward its readings of that, and `_ratings` takes the one that the evidence leaves.
Any doubt is a `Question`, whose answers `_read` tries before it shows them.
"""

from ilap_torch.data.tables._encoding import as_factors, as_numbers, encoded, is_free_text
from ilap_torch.data.tables._ids import Known, in_natural_order, listed, spreadsheet_safe
from ilap_torch.data.tables._keyed import Keyed, read_attributes, read_features
from ilap_torch.data.tables._listing import Listing, NamedColumn, read_listing
from ilap_torch.data.tables._options import ReadOptions
from ilap_torch.data.tables._pairs import read_pairs
from ilap_torch.data.tables._ratings import Ratings, mentions, read_ratings
from ilap_torch.data.tables._read import File
from ilap_torch.data.tables._table import Account
from ilap_torch.data.tables._times import iso_times
from ilap_torch.data.tables._unpack import ARCHIVE_ERRORS
from ilap_torch.data.tables._write import write_pairs

__all__ = [
    "ARCHIVE_ERRORS",
    "Account",
    "File",
    "Keyed",
    "Known",
    "Listing",
    "NamedColumn",
    "Ratings",
    "ReadOptions",
    "as_factors",
    "as_numbers",
    "encoded",
    "in_natural_order",
    "is_free_text",
    "iso_times",
    "listed",
    "mentions",
    "read_attributes",
    "read_features",
    "read_listing",
    "read_pairs",
    "read_ratings",
    "spreadsheet_safe",
    "write_pairs",
]
