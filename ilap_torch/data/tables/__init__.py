"""This package is the one reader of tables.

Bytes become a grid of text (`_unpack`, `_formats`), and a `_layout` says how to read it. `_proposal` fills in what the
user has not said, and lists its doubts. If there are none, `_apply` reads by the layout, and guesses nothing.
"""

from ilap_torch.data.tables._apply import Ratings
from ilap_torch.data.tables._encoding import as_factors, as_numbers, encoded, is_free_text
from ilap_torch.data.tables._grid import Question, letters, text_of
from ilap_torch.data.tables._ids import MOST_SHOWN, Known, in_natural_order, listed, spreadsheet_safe
from ilap_torch.data.tables._keyed import Keyed, read_attributes, read_features
from ilap_torch.data.tables._layout import Layout
from ilap_torch.data.tables._listing import Listing, NamedColumn, column_beside, read_listing
from ilap_torch.data.tables._pairs import read_pairs
from ilap_torch.data.tables._ratings import Unsure, mentions, read_ratings
from ilap_torch.data.tables._read import File
from ilap_torch.data.tables._table import Account, Table
from ilap_torch.data.tables._times import iso_times
from ilap_torch.data.tables._unpack import ARCHIVE_ERRORS

__all__ = [
    "ARCHIVE_ERRORS",
    "MOST_SHOWN",
    "Account",
    "File",
    "Keyed",
    "Known",
    "Layout",
    "Listing",
    "NamedColumn",
    "Question",
    "Ratings",
    "Table",
    "Unsure",
    "as_factors",
    "as_numbers",
    "column_beside",
    "encoded",
    "in_natural_order",
    "is_free_text",
    "iso_times",
    "letters",
    "listed",
    "mentions",
    "read_attributes",
    "read_features",
    "read_listing",
    "read_pairs",
    "read_ratings",
    "spreadsheet_safe",
    "text_of",
]
