"""Writes that happen only if a file is still as it was last seen, where the store can do that."""

import time
from collections.abc import Iterator
from typing import Any

from dslsdp.errors import StorageError
from dslsdp.location import Location

# Seconds before each attempt at a step that another job can get in the way of.
_PAUSES = (0, 0, 0.05, 0.1, 0.2, 0.5, 1, 2)


def attempts(place: Location, action: str) -> Iterator[None]:
    """A loop that ends in an error, unless it is left."""
    for pause in _PAUSES:
        time.sleep(pause)
        yield
    raise StorageError(
        f"Cannot {action} {place}: it changed, or its server said so, {len(_PAUSES)} times in a "
        "row. Stop any other job that writes there, or choose another path."
    )


def versions(place: Location) -> dict[str, str]:
    """The version of this file, or of each below this folder, where writes can depend on it."""

    def tags(fs: Any, path: str) -> dict[str, str]:
        found = fs.find(path, detail=True)
        return {name[len(path) :].lstrip("/"): info.get("ETag", "") for name, info in found.items()}

    return (
        place.do("list", tags)
        if versioned(place)
        else dict.fromkeys([""] if place.is_file() else place.files(), "")
    )


def versioned(place: Location) -> bool:
    return place.url.startswith(("s3://", "s3a://"))


def change(place: Location, version: str | None, content: bytes | None) -> bool:
    """Write the file, or with no `content` remove it, unless it is no longer at `version`.

    A version of None means that there was no file. Only S3 checks; elsewhere it always works.
    """

    def conditional(fs: Any, path: str) -> bool | None:
        done = attempt(fs, path, version)
        if done is False and version and versions(place).get("") == version:
            # Nothing has changed, so it was the form of the tag. Ceph takes it only without quotes.
            return attempt(fs, path, version.strip('"'))
        return done

    def attempt(fs: Any, path: str, tag: str | None) -> bool | None:
        bucket, key, _ = fs.split_path(path)
        request: dict[str, Any] = {"IfMatch": tag} if tag else {"IfNoneMatch": "*"}
        request |= {} if content is None else {"Body": content}
        action = "delete_object" if content is None else "put_object"
        try:
            fs.call_s3(action, Bucket=bucket, Key=key, **request)
        except Exception as error:
            answer = getattr(error.__cause__, "response", {}).get("Error", {}).get("Code")
            if answer in ("PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey"):
                # An attempt whose answer was lost may have been the one that changed it.
                return place.read() == content
            if answer == "NotImplemented" or "ParamValidation" in repr(error):
                return None
            raise
        return True

    if content is None and version is None:
        return True
    if versioned(place) and (done := place.do("write", conditional)) is not None:
        return done
    place.remove() if content is None else place.write(content)
    return True
