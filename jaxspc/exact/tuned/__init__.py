"""Fast paths, each for one structure of chart and process."""
