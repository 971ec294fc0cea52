"""What the harness's fork server loads once, for all the commands that it starts.

It must not import polars, whose threads a fork would leave behind.
"""

import gc
import sys
from importlib import import_module

gc.disable()
for module in ("fastapi", "httpx", "rq", "uvicorn", "scipy.spatial", "app.runtime.processes"):
    import_module(module)
import_module("solver").warm_up()
gc.freeze()
gc.enable()
assert "polars" not in sys.modules
