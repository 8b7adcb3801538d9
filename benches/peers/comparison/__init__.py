"""The parts of `compare`.

`command` reads the flags and runs the `rows`. Rows that share data share a `stage`, which starts and
loads the `servers`. A row drives those through `runs`, and gives `results`. `tables` and `charts`
present them, and `page` writes both into the manual.
"""
