"""Parquet files, through Arrow."""

import io

import pandas as pd

from statespace.core.errors import import_extra
from statespace.io.source import Source
from statespace.io.tables.cells import Column
from statespace.io.tables.frames import require_size, series_of, typed_columns
from statespace.io.tables.workbook import MOST_UNPACKED_BYTES


def is_parquet(content: bytes) -> bool:
    return content.startswith(b"PAR1") and not content[4:5].isalnum() and content[4:5] not in b",;\t\r\n "


def read_parquet(content: bytes, source: Source) -> dict[str, Column]:
    damaged = source.error("is damaged or cut short, though it begins as a Parquet file")
    if not content.endswith(b"PAR1"):
        raise damaged
    arrow, parquet = import_extra("pyarrow", "parquet"), import_extra("pyarrow.parquet", "parquet")
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        facts = file.metadata
        require_size(facts.num_rows, facts.num_columns, source)
        if sum(facts.row_group(group).total_byte_size for group in range(facts.num_row_groups)) > MOST_UNPACKED_BYTES:
            raise source.error(f"unpacks to more than the limit of {MOST_UNPACKED_BYTES / 1e6:,.0f} MB")
        frame = file.read().to_pandas(types_mapper={arrow.int64(): pd.Int64Dtype()}.get)
    except (arrow.ArrowException, OSError, UnicodeError, KeyError) as error:
        raise damaged from error
    return typed_columns(series_of(frame), source, 1)
