"""The parts of `compare`.

`command` reads the flags and runs the `rows`. A row starts `servers`, drives them through `runs`,
and gives `results`, which `tables` and `charts` present.
"""
