"""Benchmarks: `python -m simulations.benchmarks NAME`.

Each is a module with three functions. `jobs(quick, first_seed)` lists keywords for `measure`, which
returns more columns. `present(rows, picture)` draws the picture and returns a Markdown summary.
"""
