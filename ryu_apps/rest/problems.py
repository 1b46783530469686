"""Errors as RFC 9457 problem details."""

from __future__ import annotations

import json
from http import HTTPStatus

from webob import Response

_LONGEST_DETAIL = 1000  # It may quote the request.


class Problem(Exception):
    def __init__(self, status: int, detail: str, **headers: str) -> None:
        super().__init__(detail)
        self.status, self.detail = status, detail[:_LONGEST_DETAIL]
        self.headers = {name.replace("_", "-"): value for name, value in headers.items()}

    def response(self) -> Response:
        title = HTTPStatus(self.status).phrase
        body = json.dumps({"type": "about:blank", "title": title, "status": self.status, "detail": self.detail})
        response = Response(body.encode(), self.status, content_type="application/problem+json")
        response.headers.update(self.headers)
        return response
