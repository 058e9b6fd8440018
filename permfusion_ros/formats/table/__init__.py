"""Tables of stamped numbers in CSV: read as people save them, written in full precision."""

from permfusion_ros.formats.table.header import Column, time_columns
from permfusion_ros.formats.table.reader import Record, Table
from permfusion_ros.formats.table.writer import write_table

__all__ = ["Column", "Record", "Table", "time_columns", "write_table"]
