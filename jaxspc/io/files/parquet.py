"""A Parquet file is read here into a table."""

from __future__ import annotations

from jaxspc.io.files import limits
from jaxspc.io.tables.frames import frame_table
from jaxspc.io.tables.table import Table


def parquet_table(content: bytes) -> Table:
    import pyarrow
    from pyarrow import parquet

    try:
        source = parquet.ParquetFile(pyarrow.BufferReader(content))
        about = source.metadata
        unpacked = sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups))
        limits.require_few_rows(about.num_rows)
        limits.require_few_columns(about.num_columns)
        limits.require_few_values(about.num_rows * about.num_columns)
        if unpacked > limits.MAX_BYTES:
            raise ValueError(f"it unpacks to over the limit of {limits.MAX_BYTES >> 20:,} MiB")
        if not about.num_rows:
            raise ValueError("it has a header but no data")
        table = frame_table(source.read(), from_file=True)
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"it is a damaged Parquet file ({error})") from None
    assert table is not None
    return table
