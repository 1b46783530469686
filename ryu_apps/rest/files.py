"""The files that ship with the API: its contract and the live map."""

from __future__ import annotations

from importlib import resources

from webob import Response

from ryu_apps.rest.problems import Problem

# Not `mimetypes`, whose answers depend on the machine. A browser runs no module of the wrong type.
_TYPES = {
    "html": "text/html",
    "css": "text/css",
    "js": "text/javascript",
    "svg": "image/svg+xml",
    "json": "application/json",
}


def contract() -> Response:
    return _response("openapi.json", resources.files(__package__).joinpath("openapi.json").read_bytes())


def static(name: str) -> Response:
    for file in resources.files(__package__).joinpath("static").iterdir():  # So `name` never becomes a path.
        if file.name == name and name.rpartition(".")[2] in _TYPES:
            return _response(name, file.read_bytes())
    raise Problem(404, f"there is no file {name!r}")


def _response(name: str, content: bytes) -> Response:
    response = Response(content, content_type=_TYPES[name.rpartition(".")[2]], cache_control="no-cache")
    response.headers["Content-Security-Policy"] = "default-src 'self'; form-action 'none'; frame-ancestors 'none'"
    return response
