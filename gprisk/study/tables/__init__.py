"""Tables of runs, as people and their tools save them."""

from gprisk.study.tables.reading import read_table
from gprisk.study.tables.table import Table, TableOptions

__all__ = ["Table", "TableOptions", "read_table"]
