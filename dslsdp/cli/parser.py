"""The commands and their flags, which mirror the keywords of the library."""

import argparse
import ast
import csv
import json
import re
from contextlib import suppress
from typing import Any, NoReturn

from dslsdp.errors import DslsdpError
from dslsdp.settings import EFFORTS, METHODS, METRICS, PICKS, SCALES, SOLVERS
from dslsdp.version import __version__


class UsageError(DslsdpError):
    """The command line itself is wrong."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)
        # Before Python 3.14, argparse takes -1e30 and -999,-9999 for flags.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        message = re.sub(r"(?s)(?<!like )\{.*", "{...}", message)  # it could be quoting a secret
        raise UsageError(f"{message}. See {self.prog} --help.")


class _OneOrSeveral(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        setattr(namespace, self.dest, values if values[1:] else values[0])


class _Once(argparse.Action):
    """For a flag whose uses might be expected to add up, where argparse would keep the last."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        if getattr(namespace, self.dest) is not None:
            parser.error(f"{option_string} is given twice. Put all of it in one")
        setattr(namespace, self.dest, values)


def _number_or_word(text: str) -> int | str:
    return int(text) if text.removeprefix("-").isdecimal() else text


def _names(text: str) -> list[str]:
    return [name.strip() for name in next(csv.reader([text]), [])]


def _values(text: str) -> list[int]:
    parts = [
        re.fullmatch(r"(\d{1,6})(?:(?:-|\.\.|:)(\d{1,6}))?", part.strip())
        for part in text.split(",")
    ]
    spans = [range(int(part[1]), int(part[2] or part[1]) + 1) if part else () for part in parts]
    if not all(spans):
        raise argparse.ArgumentTypeError("expected numbers and rising ranges, like 2-20 or 4,8,16")
    return [k for span in spans for k in span]


def _levels(text: str) -> list[int]:
    if not re.fullmatch(r"\d+(, *\d+)*", text):
        raise argparse.ArgumentTypeError("expected a number for each level, like 3000,300")
    return [int(level) for level in text.split(",")]


def _json_object(text: str) -> dict[str, Any]:
    try:
        return {**json.loads(text)}
    except (ValueError, TypeError):
        raise argparse.ArgumentTypeError('expected a JSON object like {"anon": true}') from None


def _filters(text: str) -> Any:
    for parse in (json.loads, ast.literal_eval):
        with suppress(ValueError, SyntaxError):
            return parse(text)
    raise argparse.ArgumentTypeError('expected a list of conditions like [["lang", "==", "en"]]')


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="dslsdp", description="K-means for data too large for memory.")
    parser.add_argument("--version", action="version", version=f"dslsdp {__version__}")
    choices = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, (summary, *flags) in _COMMANDS.items():
        description = f"{summary[0].upper()}{summary[1:]}."
        command = choices.add_parser(name, help=summary, description=description)
        command.set_defaults(command=name)
        for add in flags:
            add(command)
        command.set_defaults(**_FROM_THE_RESULT.get(name, {}))
    return parser


def _group(parser: Any, title: str) -> Any:
    """The function that adds a flag under that heading of the help."""
    if title not in (groups := vars(parser).setdefault("titled", {})):
        groups[title] = parser.add_argument_group(title)
    return groups[title].add_argument


def _data(parser: argparse.ArgumentParser) -> None:
    kinds = "zarr, Parquet, Arrow, CSV, .h5ad, .npy and more: paths, URLs, or a quoted pattern"
    parser.add_argument("data", metavar="DATA", nargs="+", action=_OneOrSeveral, help=kinds)


class _Efforts(tuple[str, ...]):
    """These choices, each of which may have the amounts of work that --seconds recorded."""

    def __contains__(self, given: object) -> bool:
        return super().__contains__(str(given).partition(":")[0])


def _budgets(parser: argparse.ArgumentParser) -> None:
    add = _group(parser, "budgets")
    add("--max-passes", type=int, metavar="N", help="the most times to read the data")
    add("--seconds", type=float, help="the best in this time; 0 finishes a stopped job at once")


def _effort(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--effort", choices=_Efforts(EFFORTS), default="normal", help="default: normal"
    )
    parser.add_argument("--seed", type=int, default=0, help="default: 0")


def _columns(parser: argparse.ArgumentParser) -> None:
    add = _group(parser, "reading")
    add(
        "--columns",
        type=_names,
        action=_Once,
        metavar="A,B",
        help="the features (default: numbers, but no ids)",
    )
    add("--dimensions", type=int, metavar="N", help="use the first N columns of each vector")


def _metric(parser: argparse.ArgumentParser) -> None:
    add = _group(parser, "the problem")
    add("--metric", choices=METRICS, default="euclidean", help="cosine scales rows to unit length")
    add("--weights", metavar="COLUMN_OR_PATH", help="how much each row counts")


def _problem(parser: argparse.ArgumentParser) -> None:
    _metric(parser)
    _group(parser, "the problem")(
        "--scale", choices=SCALES[1:], help="give each column unit variance"
    )


def _sweep(parser: argparse.ArgumentParser) -> None:
    _data(parser)
    add = parser.add_argument
    add(
        "-k",
        "-K",
        "--clusters",
        dest="K",
        type=_values,
        action=_Once,
        required=True,
        help="such as 2-20 or 4,8,16",
    )
    add("--plot", metavar="PNG", help="draw the inertia and the silhouette against K")
    add("--overwrite", action="store_true", help="replace an earlier plot")


def _export(parser: argparse.ArgumentParser) -> None:
    _predict(parser)
    add = parser.add_argument
    add(
        "-o", "--out", required=True, help="the table to write: .parquet, .csv or .tsv; or a folder"
    )
    add("--predict", action="store_true", help="DATA is not what was fitted: label it anew")
    add(
        "--by-cluster", action="store_true", help="--out is a folder, with Parquet for each cluster"
    )
    add("--weights", metavar="PATH", help="the fit's weights, if they were not a column")
    add("--features", action="store_true", help="write the features too")
    add("--overwrite", action="store_true", help="replace an earlier table")
    add = parser.add_argument_group("curating").add_argument
    add(
        "--tree",
        type=_levels,
        nargs="?",
        const=True,
        metavar="LEVELS",
        help="add a column for each level of the stored tree, or of one like 3000,300",
    )
    add("--sample", type=int, metavar="ROWS", help="write a balanced sample of this many rows")
    add("--pick", choices=PICKS, default="random", help="a cluster's rows (default: random)")
    add("--seed", type=int, default=0, help="for --sample (default: 0)")
    add(
        "--nearest",
        type=int,
        default=1,
        metavar="N",
        help="name N clusters for each row; --by-cluster copies it to their folders",
    )
    add(
        "--without",
        action=_Once,
        metavar="DUPLICATES",
        help="sample only from the rows that these keep",
    )
    add("--threshold", type=float, help="for duplicates: a higher one than the job's")
    add(
        "--kept", action="store_true", help="for duplicates: only the kept rows, with their vectors"
    )
    add("--boundary", type=float, metavar="DISTANCE", help="copy only rows so near to a boundary")


def _tree(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", metavar="RESULT", help="the --out of a fit, in which the tree is stored")
    add("--levels", type=_levels, required=True, help="the groups at each level, like 3000,300")
    add("--resamples", type=int, default=10, help="for each level (default: 10)")
    add("--effort", choices=EFFORTS, default="quick", help="default: quick")
    add("--seed", type=int, default=0, help="default: 0")
    parser.set_defaults(save=True)


def _fit(parser: argparse.ArgumentParser) -> None:
    _data(parser)
    add = parser.add_argument
    add("-k", "-K", "--clusters", dest="K", type=int, required=True, help="the number of clusters")
    add("--start", metavar="CENTROIDS", help="a result, or a file of centroids, to go on from")
    add("--size-min", type=int, metavar="ROWS", help="the fewest rows in any cluster")
    add("--size-max", type=int, metavar="ROWS", help="the most rows in any cluster")


def _probes(parser: argparse.ArgumentParser) -> None:
    add = _group(parser, "budgets")
    add("--probes", type=int, metavar="N", help="groups of centroids that a row visits, at large K")


def _pricing(parser: argparse.ArgumentParser) -> None:
    add = _group(parser, "budgets")
    add("--dry-run", action="store_true", help="only print the price; starts no --workers")
    add("--bandwidth", metavar="BYTES", help="for the price: the store's total a second, like 20GB")
    add("--worker-memory", metavar="BYTES", help="for the price: each worker's, like 16GiB")


def _device(parser: argparse.ArgumentParser) -> None:
    _group(parser, "running")("--device", help="score rows on one of torch's, such as cuda")


def _duplicates(parser: argparse.ArgumentParser) -> None:
    _data(parser)
    add = parser.add_argument
    add("--threshold", type=float, default=0.9, help="a duplicate's least cosine (default: 0.9)")
    add("--keep", metavar="COLUMN", help="the higher value wins (default: the earlier row)")
    add(
        "--against",
        action=_Once,
        metavar="DATA",
        help="other rows, which always win and are never dropped",
    )
    add("--recall", type=float, default=0.99, help="the share to find (default: 0.99)")
    add("--clusters", type=_number_or_word, metavar="K_OR_RESULT", help="to search in")
    add("--seed", type=int, default=0, help="default: 0")


def _codes(parser: argparse.ArgumentParser) -> None:
    _data(parser)
    add = parser.add_argument
    add("--levels", type=_levels, required=True, help="the codes at each level, like 256,256,256")
    add("--beam", type=int, default=1, help="the prefixes that go on; more give less error")
    add("--balanced", action="store_true", help="use each level's codes about equally")
    add(
        "--unique", action="store_true", help="add a column that numbers the rows that share a code"
    )
    add("--seed", type=int, default=0, help="default: 0")


def _methods(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the paper's methods").add_argument
    add("--method", choices=METHODS, default="auto", help="auto is me-sl up to K=16")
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


def _predict(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="the --out of a fit")
    _data(parser)


def _new_rows(parser: argparse.ArgumentParser) -> None:
    _predict(parser)
    add = parser.add_argument
    add("--weights", metavar="COLUMN_OR_PATH", help="default: the column that weighted the fit")
    add("--old", metavar="DATA", help="the fitted rows, for a result of version 0.3 or earlier")
    add("--old-weights", metavar="PATH", help="their weights, if those were not a column")


def _update(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--add", type=int, default=0, metavar="N", help="how many clusters to add (default: 0)")


def _drift(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--report", metavar="HTML", help="write the result's report, with the drift in it")
    add("--overwrite", action="store_true", help="replace an earlier report")


def _certify(parser: argparse.ArgumentParser) -> None:
    _data(parser)
    add = parser.add_argument
    add(
        "labels", metavar="LABELS", help="the --out of a fit, or any tool's, as a table or an array"
    )
    add("--gap", type=float, help="tighten until the gap is this small, such as 0.01")
    add("--seconds", type=float, help="tighten for this long; Ctrl-C gives the best bound so far")
    add("--confidence", type=float, help="such as 0.99: a bound from a few blocks, not a proof")
    add("--seed", type=int, default=0, help="for --confidence (default: 0)")
    add("--better", metavar="OUT", help="store a better clustering here, if one is found")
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
    add("--data", help="what was fitted, to fetch the text of rows that the result lacks")
    add("--text", metavar="COLUMN", help="the column of --data to show (default: the wordiest)")
    add("--key", help="the array to take from --data, if it is not the fit's")
    add("--encoding", help="of --data, if it is text")


def _convert(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("table", metavar="TABLE", help="a CSV or TSV file, which may be compressed, or Parquet")
    add("target", metavar="OUT", nargs="?", help="the zarr array to create")
    add("-o", "--out", help="the same as OUT, spelled as the other commands spell it")
    add(
        "--columns",
        metavar="A,B",
        action=_Once,
        help="names, or numbers from 1, to keep (default: all numeric)",
    )
    add(
        "--exclude",
        action=_Once,
        metavar="A,B",
        help="names or numbers to leave out, such as an identifier",
    )
    add("--delimiter", help=r"default: detected; \t for a tab")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ',' (default: detected)")
    add("--encoding", help="such as cp1252 (default: UTF-8, UTF-16 or UTF-32)")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a row names the columns")
    add("--skip-rows", type=int, metavar="N", help="lines before the table (default: detected)")
    add(
        "--missing-values",
        action=_Once,
        metavar="A,B",
        help="further spellings of a missing value, such as -999",
    )
    add("--dtype", choices=("float64", "float32"), default="float64", help="default: float64")
    add("--overwrite", action="store_true", help="replace an earlier conversion")


def _reading(parser: argparse.ArgumentParser) -> None:
    add = _group(parser, "reading")
    add(
        "--filters",
        action=_Once,
        type=_filters,
        metavar="JSON",
        help='only rows like [["lang", "==", "en"]]',
    )
    add("--encoding", help="of a text file, such as cp1252 from Excel (default: Unicode)")
    add("--key", help="the array to take from a group, such as obsm/X_pca")
    add("--missing", choices=("raise", "skip"), default="raise", help="skip labels NaN rows -1")
    add("--feature-axis", type=_number_or_word, metavar="AXIS", help="for an image or a cube")


def _storage(parser: argparse.ArgumentParser) -> None:
    _group(parser, "reading")(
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
    add = _group(parser, "running")
    where = add.__self__.add_mutually_exclusive_group().add_argument
    where("--scheduler", metavar="ADDRESS", help="a Dask scheduler's address, 'ray' or 'threads'")
    where("--workers", type=int, metavar="N", help="start N worker processes on this machine")
    add("--wait", type=float, metavar="SECONDS", help="for a scheduler to answer and have workers")
    add("--hold", type=float, metavar="SHARE", help="of the free memory, for chunks (default: 0.4)")
    add("--scratch", metavar="PATH", help="storage that all workers share, for shuffles")
    add(
        "--tls-ca-file", metavar="PEM", help="the authority that signed the scheduler's certificate"
    )
    add("--tls-cert", metavar="PEM", help="this client's certificate")
    add("--tls-key", metavar="PEM", help="this client's private key")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: only on a terminal")
    add("-v", "--verbose", action="store_true", help="log each pass, for a batch job's log")
    add("--json", action="store_true", help="print the summary as JSON")


_ON_DATA = (_reading, _storage, _running)
_COMMANDS: dict[str, Any] = {
    "fit": (
        "cluster the rows of a table or an array",
        _fit,
        _effort,
        _problem,
        _writing,
        _columns,
        _reading,
        _storage,
        _budgets,
        _probes,
        _pricing,
        _running,
        _device,
        _methods,
    ),
    "duplicates": (
        "find the near-duplicates among some embeddings",
        *(_duplicates, _writing, _columns, *_ON_DATA, _device, _pricing),
    ),
    "codes": (
        "name each row by residual codes, as semantic ids",
        *(_codes, _metric, _writing, _columns, *_ON_DATA, _device),
    ),
    "sweep": (
        "fit many numbers of clusters, and suggest one",
        _sweep,
        _effort,
        _problem,
        _columns,
        *_ON_DATA,
    ),
    "certify": (
        "bound how much better any clustering could be",
        _certify,
        _problem,
        _columns,
        *_ON_DATA,
    ),
    "report": (
        "describe stored clusters or duplicates in one HTML file",
        _report,
        _storage,
        _running,
    ),
    "tree": ("group a stored result's clusters, level by level", _tree, _storage, _running),
    "export": ("write the data's ids with their clusters, duplicates or codes", _export, *_ON_DATA),
    "predict": ("label new data by a stored result", _predict, _writing, *_ON_DATA, _device),
    "update": (
        "take new rows into a stored result, and keep its cluster numbers",
        _new_rows,
        _update,
        _effort,
        _writing,
        *_ON_DATA,
        _device,
        _budgets,
    ),
    "drift": ("say whether new rows are like a stored result's", _new_rows, _drift, *_ON_DATA),
    "convert": ("turn a CSV, TSV or Parquet table into zarr", _convert, _storage),
    "demo": ("cluster scikit-learn's handwritten digits",),
}
# Flags whose default is whatever the stored result had.
_FROM_THE_RESULT = {name: {"missing": None} for name in ("export", "predict", "update", "drift")}
_FROM_THE_RESULT["certify"] = {"metric": None, "missing": None}
