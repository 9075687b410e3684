"""The one place that lists the files of a data set, and says which format they have."""

import os
import re
import warnings
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import filterfalse, takewhile
from typing import Any, TypeVar

from dslsdp.errors import DslsdpWarning, InputError, StorageError
from dslsdp.location import Location
from dslsdp.sources.columns import listing
from dslsdp.storage.concurrency import at_once
from dslsdp.storage.ranges import each

T = TypeVar("T")

# The formats that may come in parts, each by its usual ending, with its other endings.
IN_PARTS = {
    ".parquet": ".pq .parq",
    ".arrow": ".arrows .feather .ipc",
    ".csv": ".tsv .tab",
    **dict.fromkeys([".npy", ".safetensors", ".fvecs", ".bvecs", ".ivecs"], ""),
    **dict.fromkeys([".fbin", ".u8bin", ".i8bin"], ""),
}
_USUAL = {end: usual for usual, others in IN_PARTS.items() for end in [usual, *others.split()]}
# Folders that are more than their files, by the names in them. The empty ending is zarr's.
_MARKED = {
    "": r"/(zarr\.json|\.zarray|\.zgroup)/",
    "save_to_disk": r"/dataset_dict\.json/|/dataset_info\.json/(.*/)?state\.json/",
    "Delta": "/_delta_log/",
    "Hudi": r"/\.hoodie/",
    "Lance": "/_versions/",
}
_COMPRESSED = (".gz", ".gzip", ".bz2", ".zst", ".xz")
_HIDDEN, _NOTES = re.compile(r"(^|/)[._]"), (".txt", ".md", ".json")
_NOTE = re.compile(r"(?i)(^|/)(readme|licen[cs]e|notice)(\.txt)?$")
# Files that are never parts, but are likelier to have the vectors than a table beside them is.
_OTHER_DATA = re.compile(
    r"(\.(npz|h5|h5ad|hdf5|nc|pth?|pkl|pickle|lance|zarray|bin|mat|faiss)|zarr\.json"
    r"|(emb|vec)[^/]*\.jsonl)$"
)
# What differs between the names of one set's files, besides their numbers.
_NO_NUMBER = re.compile(r"=[^/]*|-of-\d+|[\da-f]{8}-[-\da-f]{27}|(?=\d*[a-f])[\da-f]{8,}")
# A file's name, with the folders of its partitions.
_PARTITIONED = re.compile(r"(^|/)([^/=]*=[^/]*/)*[^/]*$")
_COUNTED = re.compile(r"\d+-of-(\d+)(?:-[\da-f]{8,})?")


@dataclass
class Parts:
    """`files` are in the order of their rows. They, and the names `left_out`, lie below `top`."""

    name: str
    top: Location
    ending: str
    files: list[Location]
    left_out: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        return self.name

    @property
    def names(self) -> list[str]:
        """There are none if the user named one file or store."""
        return [repr(f).removeprefix(f"{self.top}/") for f in self.files if repr(f) != self.name]

    def filled(self, opened: list[T], rows: list[int]) -> list[T]:
        """What was opened of each file, less those with no rows, whose columns may be anything."""
        if not any(rows):
            raise InputError(f"{self} is empty: it has no rows.")
        self.left_out[:0] = [f"{name} (empty)" for name, n in zip(self.names, rows) if not n]  # noqa: B905
        self.files = [file for file, n in zip(self.files, rows, strict=True) if n]
        return [part for part, n in zip(opened, rows, strict=True) if n]


def is_path(data: object) -> bool:
    """Whether it is one, or a list of them."""
    paths = data if isinstance(data, list | tuple) and data else [data]
    return all(isinstance(path, str | os.PathLike) for path in paths)


def parts_of(data: Any, options: Any) -> Parts:
    """A list of files, folders or patterns is read in its own order."""
    paths = data if isinstance(data, list | tuple) else [data]
    places = [Location.of(path, options) for path in paths]
    first, *others = listed = each(places[0], parts_at, places)
    if not others:
        return first
    for other in others:
        if other.ending != first.ending or other.ending not in IN_PARTS:
            raise InputError(f"{first} and {other} must both be one of {', '.join(IN_PARTS)}.")
    files = [file for parts in listed for file in parts.files]
    if len({file.address for file in files}) < len(files):
        raise InputError(f"The list that begins with {first} has a file twice. Give each once.")
    if first.ending == ".parquet":
        _warn_of_tables([parts.top for parts in listed if parts.top.listable and not parts.names])
    steps = zip(*(file.url.split("/")[:-1] for file in files), strict=False)
    shared = "/".join(names[0] for names in takewhile(lambda names: len(set(names)) == 1, steps))
    left_out = [f"{parts.top.name}/{name}" for parts in listed for name in parts.left_out]
    return Parts(f"{shared}/", Location(shared), first.ending, files, left_out)


def parts_at(place: Location) -> Parts:
    ending = _ending(place)
    whole = Parts(repr(place), place, _USUAL.get(ending, ending), [place])
    if place.is_pattern:
        plain = re.split(r"[*?[]" if place.local else r"\*", place.url)[0]
        top = replace(place, url=plain.rpartition("/")[0])
        sizes = {file.url[len(top.url) + 1 :]: -1 for file in place.matches()}
        tables = {_PARTITIONED.sub("", name) for name in sizes if name.endswith(".parquet")}
        folders = [top / name for name in sorted({"", *tables})]
        each(top, lambda folder: _refuse_inside_table(folder, _mark(folder)), folders)
        if found := _chosen(repr(place), top, sizes, pattern=True):
            return found
        raise InputError(f"A pattern such as {place} must match files of {', '.join(IN_PARTS)}.")
    if place.local and not place.exists():
        raise StorageError(f"There is no file or folder at {place}. Check the path.")
    if ending in (".zarr", ".zip") or not place.listable:
        return whole
    if place.is_file():
        disguised = ending not in _USUAL and _is_parquet(place)
        return replace(whole, ending=".parquet") if disguised else whole
    if (mark := _mark(place)) is not None:
        return replace(whole, ending=mark)
    _refuse_inside_table(place, None)
    return _chosen(repr(place), place, place.files(), pattern=False) or replace(whole, ending="")


def _mark(folder: Location) -> str | None:
    with suppress(StorageError):  # zarr can be read without the right to list it
        names = f"/{'/'.join(folder.children())}/"
        if "/metadata/" in names and ".metadata.json" in "".join((folder / "metadata").children()):
            return "Iceberg"
        return next((kind for kind, mark in _MARKED.items() if re.search(mark, names)), None)
    return ""


def _refuse_inside_table(folder: Location, mark: str | None) -> None:
    """The files of such a table include its deleted rows."""
    while mark is None and re.fullmatch("data|.*=.*", folder.name):
        mark = _mark(folder := replace(folder, url=folder.url.rpartition("/")[0] or "/"))
    if mark in ("Delta", "Iceberg", "Hudi"):
        raise InputError(
            f"{folder} is a table of {mark}, whose files may hold deleted rows. Give that folder "
            "itself, with filters= for a part of it."
        )


def _warn_of_tables(files: list[Location]) -> None:
    """A list may come from a table's own log, but a shell also makes one of a pattern."""
    homes = {_PARTITIONED.sub("", file.url): file for file in files}
    folders = [replace(file, url=url) for url, file in homes.items()]
    try:
        at_once(lambda folder: _refuse_inside_table(folder, _mark(folder)), folders)
    except InputError as error:
        _warn(f"{error} The listed files are read as they are.")


def _chosen(name: str, top: Location, sizes: dict[str, int], pattern: bool) -> Parts | None:
    """The files of the one format that is there, if there is any."""
    for log in (n for n in sizes if re.search(r"(_delta_log|\.hoodie)/|\.metadata\.json$", n)):
        inner = top / re.sub(r"/?(_delta_log|\.hoodie|metadata)/.*", "", log)
        _refuse_inside_table(inner, _mark(inner))
    hiding = not pattern or name.endswith("*")  # markers, unless a pattern asks for their ending
    visible = {n: size for n, size in sorted(sizes.items()) if not (hiding and _HIDDEN.search(n))}
    if not (formats := _formats(top, visible)):
        return None
    (ending, names), *rest = formats.items()
    others = [own[0] for _, own in rest] + sorted(filter(_OTHER_DATA.search, sizes))[:1]
    if sets := [names[0], *others] if others else _sets(names):
        message = f"{name} holds several sets of files, as of {listing(sets)}"
        if others or not pattern:
            raise InputError(f"{message}. Give a pattern or a list of the files that are meant.")
        _warn(f"{message}. They are read as one.")
    if not pattern and (doubt := _doubt(names, ending)):
        _warn(f"In {name}, {doubt}. They are read as one. If that is meant, give a pattern.")
    if (blank := [own for own in names if not sizes[own]]) and ending != ".csv":
        message = f"These files of {name} have no bytes, and are left out: {listing(blank)}."
        _warn(f"{message} Check that they were written.")
    names = _in_order(name, [own for own in names if sizes[own]] or names, ending)
    left_out = sorted(sizes.keys() - names, key=lambda own: (bool(_HIDDEN.search(own)), own))
    return Parts(name, top, ending, [top / own for own in names], left_out)


def _formats(top: Location, sizes: dict[str, int]) -> dict[str, list[str]]:
    by_ending, formats = defaultdict[str, list[str]](list), defaultdict[str, list[str]](list)
    for name in filterfalse(_NOTE.search, sizes):
        ending = _ending(top / name)
        by_ending[_USUAL.get(ending) or re.sub(r"\d", "", ending)].append(name)
    for ending, names in by_ending.items():
        if ending in IN_PARTS:
            formats[ending] += names
        # Hive and Athena give their files no ending.
        elif ending not in _NOTES and _is_parquet(top / max(names, key=sizes.__getitem__)):
            formats[".parquet"] += filter(sizes.__getitem__, names)
    return formats or ({".csv": by_ending[".txt"]} if ".txt" in by_ending else {})


def _sets(names: list[str]) -> list[str]:
    """The first file of each set of shards, if several are each numbered from the start."""
    firsts: dict[str, str] = {}
    for name in names:
        plain = _NO_NUMBER.sub("", name)
        numbers = re.findall(r"\d+", re.sub(r"\.[a-z]\w*$", "", plain))
        if numbers and int(numbers[-1]) < 2:
            firsts.setdefault(re.sub(r"\d+|\.[a-z]\w*", "", plain), name)
    return [*firsts.values()] if len(firsts) > 1 else []


def _doubt(names: list[str], ending: str) -> str | None:
    """Why these may be more or less than one data set."""
    counted = defaultdict[str, list[str]](list)
    for name in filter(_COUNTED.search, names):
        counted[_COUNTED.sub("", name)].append(name)
    for own in counted.values():
        if odd := [name for name in own if int(_COUNTED.findall(name)[0]) != len(own)]:
            return f"the set of {odd[0]} has {len(own):,} files, so some are missing or stale"
    # Tables that do not belong together have other columns, but arrays may have only other names.
    stems = {re.sub(r"\d+", "", _NO_NUMBER.sub("", name)): name for name in names}
    if len(stems) > 1 and ending not in (".parquet", ".arrow", ".csv"):
        return f"{listing([*stems.values()])} are not named as the parts of one array"
    return None


def _in_order(holder: str, names: list[str], ending: str) -> list[str]:
    """Part 2 comes before part 10, except that Parquet has the order of pyarrow."""
    natural = sorted(
        names, key=lambda name: [int(s) if s.isdecimal() else s for s in re.split(r"(\d+)", name)]
    )
    plain = sorted(names) if ending == ".parquet" else natural
    if plain != natural:
        _warn(
            f"The files of {holder} are read in the order of their names as text, as pyarrow and "
            "pandas read them, so part 10 comes before part 2. Dask has the other order; pad the "
            "numbers with zeros to make the two agree."
        )
    return plain


def _warn(message: str) -> None:
    warnings.warn(message, DslsdpWarning, stacklevel=2)


def _is_parquet(file: Location) -> bool:
    return file.is_file() and file.read(0, 4) == b"PAR1"


def _ending(location: Location) -> str:
    if location.suffixes[-2:] in ([".csv", ".zip"], [".tsv", ".zip"], [".txt", ".zip"]):
        return location.suffixes[-2]
    return next((s for s in reversed(location.suffixes[-2:]) if s not in _COMPRESSED), "")
