"""Reproductions of the papers, and the benchmarks. Run them as `python -m experiments.NAME`."""
