"""Log lines as text, or as one JSON object each."""

from __future__ import annotations

import json
import logging
from datetime import datetime, timezone

from ryu_apps import patches


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, timezone.utc).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line)


def use_format(name: str) -> None:
    """Text is left as the launcher, or Ryu, has set it up."""
    if name == "json":
        patches.format_all_logs(_JsonFormatter())
