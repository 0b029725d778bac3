"""The subcommands of `routerlab`.

Each module has `register(subparsers)`, which adds parsers and sets `run` on them: a function
from the parsed arguments to an exit code. Heavy imports belong inside `run`, to keep `--help` fast.
"""
