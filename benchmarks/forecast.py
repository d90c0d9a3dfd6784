"""The cost that `crdme check` forecasts, over the cost of the run, for ten unlike models.

    python -m benchmarks.forecast [NAME ...]

Each forecast and each run is a process of its own, with its code already compiled. A run's time is
the CPU time of its set-up and its one run, and its memory is the process's peak, on Linux.
"""

import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import crdme
from crdme.model.model import resolved_of
from crdme.runs import cost
from crdme.runs.planning.dispatch import build_request
from crdme.runs.planning.options import Options
from crdme.runs.simulation import result_of

EXAMPLES = Path(__file__).parents[1] / "examples"

WRITTEN = {
    # It fills from nothing to some 3,200 molecules, which the faces take as fast as they are born.
    "absorbing": """
        domain = { size = [24, 24, 24], boundary = "absorb" }
        species.X = { diffusion = 27 }
        reactions = [{ equation = "0 -> X", rate = 0.5 }]
    """,
    # It grows from 1,000 molecules to three million, so that its start says little of its cost.
    "growth": """
        domain = { size = [20, 20] }
        species.A = { diffusion = 1, initial = 1000 }
        reactions = [{ equation = "A -> 2 A", rate = 1 }]
    """,
}

CASES: dict[str, tuple[str, dict[str, object]]] = {  # each model, and the arguments of its run
    "min": ("min", {"t_end": 60, "record": False}),
    "mapk": ("mapk", {"t_end": 3}),
    "spine": ("spine", {"t_end": 100}),
    "signal": ("signal", {"t_end": 150}),
    "cube": ("cube", {"t_end": 100}),
    "brownian": ("cube", {"t_end": 0.3, "method": "bd", "dt": 1e-6}),
    "absorbing": ("absorbing", {"t_end": 1000, "h": 3}),
    "growth": ("growth", {"t_end": 8, "h": 0.5}),
    "whole cell": ("whole_cell", {"t_end": 0.5, "method": "thinning", "record": False}),
    "hybrid": ("whole_cell", {"t_end": 600, "method": "hybrid", "record": False}),
}


def in_this_process(task: str, name: str) -> tuple[float, float]:
    """Return the seconds and the megabytes of one case, as "forecast" or as "run"."""
    stem, given = CASES[name]
    with tempfile.TemporaryDirectory() as folder:
        path = EXAMPLES / f"{stem}.toml"
        if stem in WRITTEN:
            path = Path(folder) / "model.toml"
            path.write_text(WRITTEN[stem])
        model = crdme.load(path)
    options = Options(given | {"runs": 1, "workers": 1, "seed": 1})
    if task == "forecast":
        resolved = resolved_of(model)
        forecast = cost.measure(lambda: build_request(resolved, options.run(resolved), options))[1]
        return forecast.seconds, forecast.megabytes
    import xarray  # noqa: F401  (so that its import is not timed)

    start = time.process_time()
    result_of(model, options)
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return time.process_time() - start, int(peak) * 1024 / 1e6


def in_new_process(task: str, name: str) -> tuple[float, float]:
    """Do the same in a process of its own, and again if that had to compile."""
    code = f"from benchmarks.forecast import *; print(json.dumps(in_this_process{task, name}))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    if "compiling" in done.stderr:
        return in_new_process(task, name)
    seconds, megabytes = json.loads(done.stdout)
    return seconds, megabytes


def main(names: list[str]) -> None:
    """Print a row for each case."""
    print("| Model | Run, s | Forecast over it | Run, MB | Forecast over it |\n" + "|---" * 5 + "|")
    for name in names or CASES:
        forecast, run = in_new_process("forecast", name), in_new_process("run", name)
        times = f"{run[0]:.1f} | {forecast[0] / run[0]:.2f}"
        print(f"| {name} | {times} | {run[1]:.0f} | {forecast[1] / run[1]:.2f} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
