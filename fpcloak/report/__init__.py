"""What people read: figures, pages and the terminal's table. Nothing here computes a result.

Start at ``case_report``, which fills the ``templates``.
"""

import os
from importlib.util import find_spec

# A notebook hands its backend to the programs that it starts. Where that is not installed,
# Matplotlib would refuse to load, although a report needs no backend at all.
_backend = os.environ.get("MPLBACKEND", "")
_package = {"inline": "matplotlib_inline", "widget": "ipympl", "ipympl": "ipympl"}.get(_backend)
if _backend.startswith("module://"):
    _package = _backend.removeprefix("module://").partition(".")[0]
if _package and not find_spec(_package):
    del os.environ["MPLBACKEND"]
