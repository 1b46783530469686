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
_POLICY = "default-src 'self'; form-action 'none'; frame-ancestors 'none'"


def shipped(folder: str, name: str) -> Response:
    for file in resources.files(__package__).joinpath(folder).iterdir():  # So `name` never becomes a path.
        if file.name == name and (kind := _TYPES.get(name.rpartition(".")[2])):
            response = Response(file.read_bytes(), content_type=kind, cache_control="no-cache")
            response.headers["Content-Security-Policy"] = _POLICY
            return response
    raise Problem(404, f"there is no file {name!r}")
