"""Reading measurements from text files and workbooks, as people save them."""

from jaxspc.monitoring.files.reader import Reading, read_samples

__all__ = ["Reading", "read_samples"]
