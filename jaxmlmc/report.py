"""The manual of version 0.1 named the class `jaxmlmc.report.path.AdaptivePath`. This keeps it."""

import sys

from jaxmlmc.results import path

sys.modules[f"{__name__}.path"] = path
