"""Runs the tutorial's own code, for the table and the figure that its page shows."""

import contextlib
import re
import sys
from pathlib import Path
from typing import Any

from experiments.study import Study, launch

_PAGE = Path(__file__).resolve().parents[1] / "docs" / "tutorial.md"


def conduct(study: Study) -> None:
    method, *blocks = re.findall(r"```python\n(.*?)```", _PAGE.read_text("utf-8"), re.DOTALL)
    code = "\n".join(blocks)
    if study.quick:
        code = re.sub(r"trials=\d+", "trials=2", code)
    study.folder.mkdir(parents=True, exist_ok=True)
    (study.folder / "my_method.py").write_text(method, "utf-8")
    sys.path.append(str(study.folder.resolve()))
    names: dict[str, Any] = {"__name__": "__main__"}
    with contextlib.chdir(study.folder):
        exec(code, names)
    tuned = names["tuned"]
    best = tuned.best.drop(columns=["command", "target", "seeds", "trials"])
    shown = best.round({"time_to_target": 1}).astype(object).fillna("")
    study.save("best", shown.to_dict("records"))
    study.save("race", tuned.plot())


if __name__ == "__main__":
    launch("tutorial", conduct)
