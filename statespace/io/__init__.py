"""Users' files in, results out: tables, GPS logs and a command's output folder."""

from statespace.io.format import TableFormat
from statespace.io.gps.log import GpsLog
from statespace.io.gps.reading import gps_from_frame, read_gps
from statespace.io.images import describe_images, read_images
from statespace.io.output import OutputFolder
from statespace.io.tables.table import Table, read_table

__all__ = [
    "GpsLog",
    "OutputFolder",
    "Table",
    "TableFormat",
    "describe_images",
    "gps_from_frame",
    "read_gps",
    "read_images",
    "read_table",
]
