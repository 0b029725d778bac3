"""The `routerlab` command."""

import argparse
import importlib
import io
import os
import pkgutil
import sys
from collections.abc import Sequence

from emulation import commands
from emulation.errors import InputError, LabError
from routerd.errors import DaemonError


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="routerlab", description="Run routerd on emulated networks, break links, and measure."
    )
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}").register(subparsers)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # labels, in an ASCII locale
    try:
        args = build_parser().parse_args(argv)
        return int(args.run(args) or 0)
    except ModuleNotFoundError as error:
        print(f"routerlab: {error}; install routerd with its [lab] extra", file=sys.stderr)
        return 1
    except BrokenPipeError:
        # The reader left (`| head`). Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, LabError, DaemonError, OSError) as error:
        print(f"routerlab: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 130
