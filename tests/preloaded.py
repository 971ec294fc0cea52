"""What the harness's fork server loads once, for all the commands that it starts.

No import may make polars compute, since a fork would leave its threads behind.
"""

import gc
from importlib import import_module
from pathlib import Path

gc.disable()
import_module("app.cli.main").command_line()
for module in ("app.api.application", "uvicorn"):
    import_module(module)
import_module("solver").warm_up()
gc.freeze()
gc.enable()
assert not any("polars-0" in name.read_text() for name in Path("/proc/self/task").glob("*/comm"))
