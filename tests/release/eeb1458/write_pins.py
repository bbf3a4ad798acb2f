"""How this folder's pins were made. It ran once, with the package of eeb1458 on the path.

Never run it on later code: a pin that fails means that a promise is broken.
"""

import inspect
import json
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest

import qtdsgd
from qtdsgd.cli import flags
from qtdsgd.execution import checkpoints
from tests.release.cases import SMALL, outcome
from tests.release.eeb1458 import cases, programs

FOLDER = Path(__file__).parent


def off_course(arrays):
    """A run that started over could never reach the numbers that follow from these."""
    return [1.25 * each if each.dtype.kind == "f" else each for each in arrays]


def write_checkpoints(out):
    def stop_at_round_4(place, saved, save=checkpoints.save):
        if saved.step == 4:
            save(place, saved._replace(arrays=off_course(saved.arrays)))
            raise KeyboardInterrupt

    for settings in cases.RESUMED.values():
        with (
            mock.patch.object(checkpoints, "save", stop_at_round_4),
            pytest.raises(KeyboardInterrupt),
        ):
            qtdsgd.run(**SMALL | settings, out=out, checkpoint_seconds=0)


def write_last_states(out):
    for settings in cases.RESUMED.values():
        qtdsgd.run(**SMALL | settings | {"steps": 4}, out=out)
    for file in out.glob("states/*/*.npz"):
        saved = dict(np.load(file))
        np.savez(file, **dict(zip(saved, off_course(saved.values()), strict=True)))


def arguments():
    callables = {name: getattr(qtdsgd, name) for name in qtdsgd.__all__}
    for name, owner in list(callables.items()):
        members = inspect.getmembers(owner, inspect.isroutine) if inspect.isclass(owner) else []
        callables |= {f"{name}.{own}": member for own, member in members if own[0] != "_"}
    return {
        name: list(inspect.signature(each).parameters)
        for name, each in callables.items()
        if inspect.isfunction(each) or inspect.ismethod(each)
    }


def main(scratch):
    out = scratch / "folders"
    pins = {"jax": jax.__version__, "names": qtdsgd.__all__, "arguments": arguments()}
    pins["flags"] = sorted(flags.define(for_leaderboard=True))
    pins["runs"] = {name: outcome(qtdsgd.run(**SMALL | each)) for name, each in cases.RUNS.items()}
    pins["methods"] = outcome(qtdsgd.run(**SMALL, algorithm=cases.METHODS))
    pins["preset ids"] = {name: cases.preset_ids(name) for name in ["digits", *cases.DEEP_PRESETS]}
    pins["own ids"] = qtdsgd.plan(**programs.OWN_RULES)["run_id"].tolist()
    pins["programs"] = {
        program.__name__: program(Path(tempfile.mkdtemp(dir=scratch))) for program in programs.ALL
    }
    write_checkpoints(out / "checkpoints")
    write_last_states(out / "states")
    qtdsgd.run(**cases.FINISHED, out=out / "finished")
    qtdsgd.run(**cases.WITH_A_FLAGS_NAME, out=out / "a flag's name")
    qtdsgd.tune(**cases.TUNED, out=out / "tuned")
    qtdsgd.leaderboard(**cases.ENTERED, out=scratch / "entered")
    (finish,) = scratch.glob("entered/calm/*/finish.json")
    (out / finish.parent.relative_to(scratch)).mkdir(parents=True)
    shutil.copy(finish, out / finish.relative_to(scratch))
    shutil.make_archive(FOLDER / "folders", "xztar", out)
    for kind in ("checkpoints", "states"):
        pins[kind] = {
            name: outcome(qtdsgd.run(**SMALL | settings, out=out / kind))
            for name, settings in cases.RESUMED.items()
        }
    further = qtdsgd.tune(**cases.TUNED | {"trials": 5}, out=out / "tuned")
    pins["further trials"] = further.trials["alpha"].tolist()
    lines = (f"{json.dumps(name)}: {json.dumps(pin)}" for name, pin in pins.items())
    (FOLDER / "pins.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
