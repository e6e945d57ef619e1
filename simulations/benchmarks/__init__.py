"""Benchmarks: `python -m simulations.benchmarks NAME`, or `all`.

Every module in a folder here is a benchmark, unless its name starts with an underscore. It has
three functions:

- `jobs(quick, first_seed)` lists the cases, each a dict of keywords for `measure`.
- `measure(**job)` returns a dict of results, which become further columns of the case's row.
  A case whose "rule" is a peer's name does not depend on fedrobust: see `--ours` and `--peers`.
- `present(rows)` returns a summary in Markdown, of whatever seeds it is given.

It may also have `can_run(job)`, which is false for a case that needs hardware this machine lacks.
"""
