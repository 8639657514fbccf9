"""These are the limits on the size of a file that is read."""

MAX_BYTES = 2**30
MAX_UNPACKED_BYTES = 2**28
MAX_ROWS = 20_000_000
MAX_VALUES = 50_000_000
MAX_COLUMNS = 16_384
MAX_LINE = 2**20


def require_few_rows(count: int) -> None:
    if count > MAX_ROWS:
        raise ValueError(
            f"it is over the limit of {MAX_ROWS:,} rows; split it, and carry on from part to part "
            "with --save-state and --state"
        )


def require_few_columns(count: int) -> None:
    if count > MAX_COLUMNS:
        raise ValueError(f"it is over the limit of {MAX_COLUMNS:,} columns")


def require_few_values(count: int) -> None:
    if count > MAX_VALUES:
        raise ValueError(f"it is over the limit of {MAX_VALUES:,} values")
