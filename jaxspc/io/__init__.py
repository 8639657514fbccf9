"""Files and data frames are read here into labelled samples. Nothing here knows of charts.

`files` reads text, workbooks and Parquet into a `Table`, `tables` turns any table into `Samples`,
and `in_memory` takes arrays and data frames. `canvas` writes pictures.
"""
