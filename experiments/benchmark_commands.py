"""The benchmark's whole commands, in which Python's own work outweighs the training."""

import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from experiments.measuring import Row, timed

_TINY = "--algorithm=quantimed --model=logistic --nodes=10 --alpha=0.1 --noreport"
COMMANDS = {
    "The default run": "",
    "The default run, without its report": "--noreport",
    "One tiny run of 20 rounds": f"{_TINY} --seed=0 --steps=20",
    "1,000 of those": f"{_TINY} --seed=0..999 --steps=20",
    "10,000 rounds with two records": f"{_TINY} --seed=0 --steps=10000 --eval_every=10000",
    "10,000 rounds with a record in each": f"{_TINY} --seed=0 --steps=10000 --eval_every=1",
    "A dry run of ten million rounds": "--dry_run --steps=10000000 --eval_every=100000",
}


def commands(repeats: int, cases: dict[str, str] = COMMANDS) -> Iterator[Row]:
    def seconds(flags: str, cache: str) -> float:
        with tempfile.TemporaryDirectory() as out:
            command = [sys.executable, "-m", "qtdsgd", "run", *flags.split()]
            command += [f"--out={out}", f"--cache_dir={cache}"]
            return timed(lambda: subprocess.run(command, check=True, capture_output=True))

    for name, flags in cases.items():
        with tempfile.TemporaryDirectory() as cache:
            first, *later = (seconds(flags, cache) for _ in range(1 + repeats))
        yield {
            "Command": name,
            "Empty cache (s)": first,
            "Warm cache (s)": statistics.median(later),
        }
