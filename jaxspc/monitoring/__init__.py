"""Charts are run over samples here. Reading them is for `io`, and reporting for `report`.

`planning` resolves a stream's data model and cuts it into phases, each of which comes from
`starting` or `continuing`. `running` scans them all, and returns a `result` with a `diagnosis`.
"""
