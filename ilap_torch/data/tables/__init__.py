"""The one table reader, in four stages.

Bytes (`_unpack`, `_decode`) become a grid of text (`_formats`). A layout finds the table and its columns in that
(`_table`, `_columns`, `_rows`, `_detect`, `_layouts`). Those are then typed (`_ids`, `_numbers`, `_scales`, `_times`).
"""

from ilap_torch.data.tables._encoding import as_factors, as_numbers, encoded, is_free_text
from ilap_torch.data.tables._ids import natural_order, spreadsheet_safe
from ilap_torch.data.tables._keyed import Keyed, read_attributes, read_counts, read_features
from ilap_torch.data.tables._listing import Column, Listing, read_listing
from ilap_torch.data.tables._options import ReadOptions
from ilap_torch.data.tables._pairs import read_pairs
from ilap_torch.data.tables._ratings import Ratings, read_ratings
from ilap_torch.data.tables._times import iso_times
from ilap_torch.data.tables._unpack import ARCHIVE_ERRORS

__all__ = [
    "ARCHIVE_ERRORS",
    "Column",
    "Keyed",
    "Listing",
    "Ratings",
    "ReadOptions",
    "as_factors",
    "as_numbers",
    "encoded",
    "is_free_text",
    "iso_times",
    "natural_order",
    "read_attributes",
    "read_counts",
    "read_features",
    "read_listing",
    "read_pairs",
    "read_ratings",
    "spreadsheet_safe",
]
