"""The commands and their flags, which mirror the keywords of the library."""

import argparse
import json
from typing import Any, NoReturn

from dslsdp.cli import commands
from dslsdp.errors import DslsdpError
from dslsdp.settings import METHODS, SOLVERS
from dslsdp.version import __version__


class UsageError(DslsdpError):
    """The command line itself is wrong."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized arguments"):  # it could be quoting a secret
            message = message.partition("{")[0].rstrip()
        raise UsageError(f"{message}. See {self.prog} --help.")


def _number_or_word(text: str) -> int | str:
    return int(text) if text.removeprefix("-").isdecimal() else text


def _json_object(text: str) -> dict[str, Any]:
    try:
        return {**json.loads(text)}
    except (ValueError, TypeError):
        raise argparse.ArgumentTypeError('expected a JSON object like {"anon": true}') from None


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="dslsdp", description="K-means for data too large for memory.")
    parser.add_argument("--version", action="version", version=f"dslsdp {__version__}")
    choices = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary, flags in (
        ("fit", "cluster the rows of an array", (_fit, _reading, _storage, _writing, _running)),
        (
            "predict",
            "label data by a stored result",
            (_predict, _reading, _storage, _writing, _running),
        ),
        (
            "certify",
            "bound how much better any clustering could be",
            (_certify, _reading, _storage, _running),
        ),
        ("report", "write a stored result as one HTML file", (_report, _storage)),
        ("convert", "turn a CSV, TSV or Parquet table into zarr", (_convert, _storage)),
        ("demo", "cluster scikit-learn's handwritten digits", ()),
    ):
        command = choices.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
        )
        command.set_defaults(run=getattr(commands, name))
        for add in flags:
            add(command)
    return parser


def _data(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help="a zarr store (path, zip or URL) or .npy file")


def _fit(parser: argparse.ArgumentParser) -> None:
    _data(parser)
    add = parser.add_argument
    add("-k", "-K", "--clusters", dest="K", type=int, required=True, help="the number of clusters")
    add("--method", choices=METHODS, default="me-sl", help="default: me-sl")
    add("--block-size", type=int, metavar="M", help="rows in each SDP (default: from K, p and n)")
    add("--gamma", type=float, help="the block size as a share of the rows")
    add(
        "--epochs",
        type=_number_or_word,
        default="auto",
        help="blocks to solve: auto, all or a number",
    )
    add("--rounds", type=int, default=4, help="for mr-wsl (default: 4)")
    add("--init", metavar="LABELS", help="start labels for wsl and mr-wsl: a result, zarr or .npy")
    add("--bias-correction", action="store_true", help="equal-size centroids for wsl and mr-wsl")
    add(
        "--refine",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="--no-refine runs the paper's algorithm alone",
    )
    add("--solver", choices=SOLVERS, default="auto", help="default: auto")
    add("--seed", type=int, default=0, help="default: 0")


def _predict(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="the --out of a fit")
    _data(parser)


def _certify(parser: argparse.ArgumentParser) -> None:
    _data(parser)
    add = parser.add_argument
    add("labels", metavar="LABELS", help="the --out of a fit, or any tool's labels as zarr or .npy")
    add(
        "--blocks",
        choices=("auto", "all", "none"),
        default="auto",
        help="add up block SDP bounds: auto does if it takes about a minute",
    )
    add("--block-size", type=int, metavar="M", help="larger is tighter; implies --blocks all")
    add("--save", action="store_true", help="keep the answer in the result, for dslsdp report")


def _report(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", metavar="RESULT", help="the --out of a fit")
    add("-o", "--out", default="report.html", help="the HTML file (default: report.html)")
    add("--overwrite", action="store_true", help="replace an earlier report")


def _convert(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("table", metavar="TABLE", help="a CSV or TSV file, which may be compressed, or Parquet")
    add("target", metavar="OUT", nargs="?", help="the zarr array to create")
    add("-o", "--out", help="the same as OUT, spelled as the other commands spell it")
    add("--columns", metavar="A,B", help="names, or numbers from 1, to keep (default: all numeric)")
    add("--exclude", metavar="A,B", help="names or numbers to leave out, such as an identifier")
    add("--delimiter", help=r"default: detected; \t for a tab")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ',' (default: detected)")
    add("--encoding", help="default: detected")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a row names the columns")
    add("--skip-rows", type=int, metavar="N", help="lines before the table (default: detected)")
    add(
        "--missing-values", metavar="A,B", help="further spellings of a missing value, such as -999"
    )
    add("--dtype", choices=("float64", "float32"), default="float64", help="default: float64")
    add("--overwrite", action="store_true", help="replace an earlier conversion")


def _reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading").add_argument
    add("--key", help="the array to take from a group, such as obsm/X_pca")
    add("--missing", choices=("raise", "skip"), default="raise", help="skip labels NaN rows -1")
    add("--feature-axis", type=_number_or_word, metavar="AXIS", help="for an image or a cube")


def _storage(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--storage-options",
        type=_json_object,
        metavar="JSON",
        help="fsspec options for URLs; credentials are safer in the environment",
    )


def _writing(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("writing").add_argument
    add("-o", "--out", help="where to store the result; a stopped job resumes from here")
    add("--overwrite", action="store_true", help="replace an earlier result, once this one is done")


def _running(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("running")
    where = group.add_mutually_exclusive_group().add_argument
    where("--scheduler", metavar="ADDRESS", help="a Dask scheduler's address, 'ray' or 'threads'")
    where("--workers", type=int, metavar="N", help="start N worker processes on this machine")
    add = group.add_argument
    add("--wait", type=float, metavar="SECONDS", help="for a scheduler to answer and have workers")
    add("--scratch", metavar="PATH", help="storage that all workers share, for shuffles")
    add(
        "--tls-ca-file", metavar="PEM", help="the authority that signed the scheduler's certificate"
    )
    add("--tls-cert", metavar="PEM", help="this client's certificate")
    add("--tls-key", metavar="PEM", help="this client's private key")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: only on a terminal")
    add("-v", "--verbose", action="store_true", help="log each pass, for a batch job's log")
    add("--json", action="store_true", help="print the summary as JSON")
