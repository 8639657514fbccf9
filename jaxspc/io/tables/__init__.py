"""The table in which files and data frames meet, and the way from it to samples."""
