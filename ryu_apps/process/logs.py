"""Log lines as text, or as one JSON object each."""

from __future__ import annotations

import json
import logging
from datetime import datetime, timezone

from anchor_core.text.printable import printable
from ryu_apps.process import patches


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
    """Text keeps the layout that the launcher, or Ryu, has given it."""
    if name == "json":
        patches.format_all_logs(_JsonFormatter())
    else:
        patches.filter_all_logs(_keep_to_one_line)


def _keep_to_one_line(record: logging.LogRecord) -> bool:
    """Names come from files and peers. A line break in one must not begin what looks like another entry."""
    if record.name.partition(".")[0] in ("anchor_core", "ryu_apps"):
        record.msg, record.args = printable(record.getMessage()), None
        if record.exc_info:
            lines = logging.Formatter().formatException(record.exc_info).split("\n")
            record.exc_text = "\n".join(f"    {printable(line)}" for line in lines)
    return True
