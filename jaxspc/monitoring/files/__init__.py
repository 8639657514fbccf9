"""Reading measurements from text files, workbooks and Parquet, as people save them."""

from jaxspc.monitoring.files.reader import read_samples
from jaxspc.monitoring.samples import Reading

__all__ = ["Reading", "read_samples"]
