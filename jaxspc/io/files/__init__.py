"""Measurements are read here from text files, workbooks and Parquet, as people save them."""

from jaxspc.io.files.reader import read_samples
from jaxspc.io.samples import Reading

__all__ = ["Reading", "read_samples"]
