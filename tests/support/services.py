"""Read-only mocks of a web server, the Hugging Face Hub and Google's store, over a folder."""

import hashlib
import json
from urllib.parse import parse_qsl, urlsplit

from tests.support.proxy import Reply

ABSENT = Reply(404, {"X-Error-Code": "EntryNotFound"}, b"")


def as_json(value):
    return Reply(200, {"Content-Type": "application/json"}, json.dumps(value).encode())


def tag_of(file):
    return hashlib.sha1(file.read_bytes()).hexdigest()


def download(file, request):
    """It takes no suffix ranges."""
    if not file.is_file():
        return ABSENT
    content, headers = file.read_bytes(), {"ETag": f'"{tag_of(file)}"'}
    if "Range" not in request.headers:
        return Reply(200, headers | {"Content-Length": len(content)}, content)
    first, last = request.headers["Range"].removeprefix("bytes=").split("-")
    part = content[int(first) : int(last) + 1 if last else None]
    headers["Content-Range"] = f"bytes {first}-{int(first) + len(part) - 1}/{len(content)}"
    return Reply(206 if part else 416, headers, part)


def web(folder):
    return lambda request: download(folder / request.key[1:], request)


def hub(folder):
    """The data set `team/set`, whose downloads are redirected as those of large files are."""

    def entry(path):
        kind = "file" if path.is_file() else "directory"
        name = path.relative_to(folder).as_posix()
        return {"type": kind, "path": name, "size": path.stat().st_size, "oid": "0"}

    def answer(request):
        if request.key.startswith("/cdn/"):
            return download(folder / request.key.removeprefix("/cdn/"), request)
        if name := request.path.partition("/resolve/main/")[2]:
            return Reply(302, {"Location": f"/cdn/{name}"}, b"")
        if "/tree/main" not in request.key:
            return as_json({"id": "team/set"})
        top = folder / request.key.partition("/tree/main")[2].lstrip("/")
        found = top.glob("**/*" if "recursive=true" in request.path.lower() else "*")
        return as_json([*map(entry, found)]) if top.is_dir() else ABSENT

    return answer


def google(folder):
    """The bucket `bucket`, through the JSON API."""

    def entry(name):
        file = folder / name
        return {"name": name, "size": file.stat().st_size, "generation": tag_of(file)}

    def answer(request):
        name = request.key.partition("/b/bucket/o/")[2]
        if request.key.startswith("/download/"):
            return download(folder / name, request)
        if name:
            return as_json(entry(name)) if (folder / name).is_file() else ABSENT
        query = dict(parse_qsl(urlsplit(request.path).query))
        prefix, items, folders = query.get("prefix", ""), [], set()
        for file in filter(lambda path: path.is_file(), folder.rglob("*")):
            if (name := file.relative_to(folder).as_posix()).startswith(prefix):
                step, slash, _ = name.removeprefix(prefix).partition("/")
                if slash and query.get("delimiter"):
                    folders.add(f"{prefix}{step}/")
                else:
                    items.append(entry(name))
        return as_json({"items": items, "prefixes": sorted(folders)})

    return answer
