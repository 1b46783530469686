"""Runs one scenario as the first process of new namespaces, and writes what it saw to report.json in its folder."""

import json
import sys
from pathlib import Path

from tests.live import guide, outages, policies, relocations, suites, takeover

SCENARIOS = {
    "directly": suites.directly,
    "through": suites.through_the_controller,
    "relocations": relocations.run,
    "outage": outages.run,
    "guide": guide.run,
    "policies": policies.run,
    "takeover": takeover.run,
}

if __name__ == "__main__":
    folder, name, *arguments = sys.argv[1:]
    report = SCENARIOS[name](Path(folder), *arguments)
    (Path(folder) / "report.json").write_text(json.dumps(report, indent=1))
