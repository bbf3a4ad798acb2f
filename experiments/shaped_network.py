"""Calls qtdsgd in processes behind interfaces that the kernel limits."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import qtdsgd


def on_limited_links(megabits: float, function: str, **keywords: Any) -> None:
    script = Path(__file__).with_name("shaped_network.sh")
    code = (
        "import json, sys, warnings, qtdsgd; warnings.filterwarnings('ignore', 'No run here uses');"
        f"qtdsgd.setup(cpu_devices=1); qtdsgd.{function}(**json.loads(sys.argv[1]))"
    )
    command = [sys.executable, "-c", code, json.dumps(keywords, default=str)]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    shaped = ["bash", str(script), str(keywords["nodes"]), f"{1000 * megabits:.0f}kbit", *command]
    if subprocess.call(shaped, env=os.environ | {"PATH": path}):
        raise qtdsgd.QtdsgdError(
            f"{function} failed in {script.name}, whose top says what it needs."
        )
