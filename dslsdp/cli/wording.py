"""The library's messages as the command line says them: with flags in place of keywords."""

import re
import shlex

_KEYWORDS = (
    "bias_correction|block_size|blocks|columns|confidence|effort|epochs|feature_axis|gamma|gap|init|"
    "key|method|metric|missing|out|overwrite|predict|refine|rounds|scale|seconds|seed|solver|"
    "size_max|size_min|start|weights|by_cluster|features|add|old|old_weights|"
    "sample|pick|nearest|boundary|filters|dimensions|text|without|encoding|max_passes|bandwidth|"
    "storage_options"
)
# A keyword, any value, and the flag in brackets that the message may give already.
_USE = re.compile(
    rf"(?<![^\s(])({_KEYWORDS})="
    r"""("[\w-]*"|'[\w-]*'|\[\]|\{[^}]*\}|[\w.]*\w|)( \(--[^)]*\))?(?![\w/=])"""
)
_BARE = re.compile(
    r"(?<![^\s(])(bias_correction|block_size|feature_axis|old_weights|size_m..)(?![\w/=])"
)
_CONFIG = re.compile(r"(?:[Tt]he )?Dask config key dslsdp\.\w+ \((--\w+)\)")


def with_flags(message: str) -> str:
    def flag(match: re.Match[str]) -> str:
        name, value = match[1].replace("_", "-"), match[2].strip("\"'")
        if value == "False":
            return f"--no-{name}"
        if value in ("", "True"):
            return f"--{name}"
        return f"--{name} {shlex.quote(value.replace(': True', ': true'))}"

    message = _USE.sub(flag, _CONFIG.sub(r"\1", message))
    return _BARE.sub(lambda match: f"--{match[1].replace('_', '-')}", message)
