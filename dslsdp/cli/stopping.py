"""What to say after Ctrl-C or SIGTERM: the commands that take the job up again."""

import shlex
from argparse import Namespace

_RESUMABLE = ("fit", "update", "predict")
_PAPER = {"method": "auto", "block_size": None, "gamma": None, "epochs": "auto"}


def after_a_stop(argv: list[str], arguments: Namespace | None) -> list[str]:
    from dslsdp.location import redact

    given = vars(arguments) if arguments else {}
    if given.get("command") not in _RESUMABLE or given.get("dry_run"):
        return ["dslsdp: stopped."]
    if not given["out"]:
        return ["dslsdp: stopped: Nothing was kept. A job with --out resumes when it is run again."]
    words = [*map(redact, _without("--storage-options", argv))]
    hidden = "" if words == argv else ", with your --storage-options or credentials put back"
    lines = [f"dslsdp: stopped: To resume{hidden}:", f"    dslsdp {shlex.join(words)}"]
    by_default = all(given.get(name, usual) == usual for name, usual in _PAPER.items())
    if "seconds" in given and by_default and given.get("refine", True):
        at_once = [words[0], "--seconds", "0", *_without("--seconds", words[1:])]
        lines += ["To finish at once, with the best centroids so far:"]
        lines += [f"    dslsdp {shlex.join(at_once)}"]
    return lines


def _without(flag: str, words: list[str]) -> list[str]:
    """Less that flag and its value."""
    pairs = zip(["", *words], words, strict=False)
    return [word for before, word in pairs if flag not in (before, word.partition("=")[0])]
