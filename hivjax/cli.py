"""The `hivjax` command."""

import argparse
import atexit
import gc
import io
import os
import shlex
import shutil
import sys
import textwrap
from collections.abc import Sequence
from pathlib import Path

from hivjax.errors import InputError
from hivjax.interrupts import exit_if_busy
from hivjax.precision import in_float64
from hivjax.version import __version__

FAILURE, BAD_INPUT, INTERRUPTED = 1, 2, 130


@in_float64
def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    parser = _parser()
    options = parser.parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # not every terminal has Greek letters
    if arguments is None:
        # This process is the command's own. Imports and tracing make millions of lasting objects, and searching them
        # for garbage, as they appear and again at exit, would take a tenth of a short study's time.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    try:
        options.command(options)
        sys.stdout.flush()
    except InputError as error:
        return _fail(BAD_INPUT, str(error))
    except KeyboardInterrupt:
        _fail(INTERRUPTED, "interrupted; earlier results are as they were")
        if arguments is None:
            exit_if_busy(INTERRUPTED)
        return INTERRUPTED
    except BrokenPipeError:  # as in `hivjax models | head`; Python would try to flush again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (OSError, MemoryError) as error:
        return _fail(FAILURE, f"{str(error) or 'out of memory'}; earlier results are as they were")
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="hivjax",
        description="Ensembles, R0, sensitivity analysis and calibration for compartmental models of HIV.",
        epilog="To begin: hivjax new my_study, then hivjax run my_study/study.toml",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"hivjax {__version__}")
    parser.set_defaults(command=lambda options: parser.print_help())
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")

    run = commands.add_parser("run", help="run a study and write its report", allow_abbrev=False)
    run.add_argument("study", type=Path, metavar="STUDY.toml", help="the study file")
    run.add_argument("--out", type=Path, metavar="DIR", help="where to write (default: results/STUDY beside the file)")
    cluster = run.add_mutually_exclusive_group()
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    cluster.add_argument("--workers", type=int, metavar="N", help="run on N Dask workers started on this machine")
    run.set_defaults(command=_run)

    models = commands.add_parser("models", help="list the built-in models, or describe one")
    models.add_argument("name", nargs="?", metavar="NAME", help="the model to describe")
    models.set_defaults(command=_models)

    new = commands.add_parser("new", help="write a starter study and model")
    new.add_argument("folder", nargs="?", type=Path, default=Path(), metavar="DIR", help="where (default: here)")
    new.set_defaults(command=_new)
    return parser


def _run(options: argparse.Namespace) -> None:
    from hivjax.study.folder import REPORT
    from hivjax.study.running import run_study

    def announce(name: str) -> None:
        if sys.stderr.isatty():
            print(f"Running [{name}]", file=sys.stderr)

    out = options.out or options.study.parent / "results" / options.study.stem
    study, sections, set_aside = run_study(
        options.study, out, scheduler=options.scheduler, workers=options.workers, announce=announce
    )
    warnings = study.warnings + [f"[{name}] {text}" for name, section in sections.items() for text in section.warnings]
    warnings += [f"a file that hivjax did not write was in the way, and is now {path}" for path in set_aside]
    for text in warnings:
        print(f"warning: {text}", file=sys.stderr)
    width = min(shutil.get_terminal_size().columns, 100)
    print(study.title)
    for section in sections.values():
        if section.findings:
            print(f"\n{section.title}")
        for text in section.findings:
            print(textwrap.fill(text, width, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False))
    print(f"\nReport: {out / REPORT}")


def _models(options: argparse.Namespace) -> None:
    from hivjax.study import catalogue

    print(catalogue.overview() if options.name is None else catalogue.describe(options.name))


def _new(options: argparse.Namespace) -> None:
    from hivjax.study.starter import write_starter

    study, model = write_starter(options.folder)
    print(f"Wrote {study} and {model}. Run them with:\n  hivjax run {shlex.quote(str(study))}")


def _fail(code: int, message: str) -> int:
    print(f"hivjax: {message}", file=sys.stderr)
    return code
