"""The entry point: arguments, MPI, and errors as one line."""

import argparse
import os
import sys
import time
import warnings
from collections.abc import Sequence
from types import ModuleType

from .._counting.parallel import rank_of
from .._extras import require
from .._typing import Communicator
from .._version import __version__
from . import demo, label, plan, run

#: Each module has add_arguments(parser) and run(args), and a docstring for the help.
_COMMANDS: dict[str, ModuleType] = {"run": run, "plan": plan, "label": label, "demo": demo}
_MPI_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")


def _communicator() -> Communicator | None:
    """MPI's world if this process is one of several from a launcher."""
    is_one_of_several = any(os.environ.get(name, "1") != "1" for name in _MPI_SIZES)
    if not is_one_of_several and "PMIX_RANK" not in os.environ:
        return None
    try:
        return require("mpi4py.MPI", "mpi", "Running under MPI").COMM_WORLD
    except ImportError:
        # PMIx tells a task only its rank. If there are others, they stop here, and the first runs alone.
        if is_one_of_several or os.environ["PMIX_RANK"] != "0":
            raise
        return None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="treecorr-pp", description="Clustering from contaminated catalogs.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in _COMMANDS.items():
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        if name != "demo":
            command.add_argument("config", help="a corr2 config with our keys, in YAML, JSON or .params")
            command.add_argument(
                "overrides", nargs="*", metavar="key=value", help="replaces a key of the config"
            )
        command.add_argument("--traceback", action="store_true", help="show the full traceback of an error")
        module.add_arguments(command)
    return parser


def _say(kind: str, message: object) -> None:
    if isinstance(message, OSError) and message.filename:
        message = f"{message.filename}: {message.strerror}"
    print(f"treecorr-pp: {kind}: {' '.join(str(message).split())}", file=sys.stderr, flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    args, rest = parser.parse_known_args(argv)
    if rest and (not hasattr(args, "overrides") or any(item.startswith("-") for item in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    args.overrides, args.comm = [*getattr(args, "overrides", []), *rest], None
    try:
        args.comm = _communicator()
        if args.comm is not None and args.comm.Get_size() > 1 and args.command not in ("run", "plan"):
            raise ValueError(f"{args.command} runs on one process; start it without mpiexec.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore" if rank_of(args.comm) else "default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            _COMMANDS[args.command].run(args)
        return 0
    except KeyboardInterrupt:
        _say("error", "interrupted")
        status = 130
    except Exception as error:
        expected = (
            ValueError,
            TypeError,
            OSError,
            ImportError,
            RuntimeError,
            IndexError,
            MemoryError,
            ZeroDivisionError,
        )
        if rank_of(args.comm):
            time.sleep(2)  # if every rank has this error, rank 0 reports it and ends the job
        if args.traceback or not isinstance(error, expected):
            sys.excepthook(type(error), error, error.__traceback__)
        else:
            _say("error", error if str(error) else type(error).__name__)
        status = 1
    if args.comm is not None and args.comm.Get_size() > 1:
        time.sleep(0.2)  # lets the launcher pass the message on
        args.comm.Abort(status)
    return status
