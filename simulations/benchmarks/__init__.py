"""Benchmarks: `python -m simulations.benchmarks NAME`.

Every module in a folder here is a benchmark, unless its name starts with an underscore. It has
three functions:

- `jobs(quick, first_seed)` lists the cases, each a dict of keywords for `measure`.
- `measure(**job)` returns a dict of results, which become further columns of the case's row.
- `present(rows, picture)` draws the picture and returns a summary in Markdown.
"""
