"""Files and data frames are both read into a `Table`, from which samples are extracted."""
