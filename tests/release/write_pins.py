"""How 5183e95/ was made. It ran once, with that commit's package on the path.

Never run it on later code: a pin that fails means that a promise is broken.
"""

import inspect
import json
import shutil
import signal
import tempfile
from pathlib import Path
from unittest import mock

import pytest
from qtdsgd.engine import checkpoints, chunk

import qtdsgd
from qtdsgd.cli import flags
from tests.release import cases, programs

FOLDER = Path(__file__).parent / "5183e95"


def stop_at_round_4(out, settings):
    advance = chunk.Chunk.advance

    def interrupted(self, stop):
        advance(self, stop)
        if self.step == 4:
            signal.raise_signal(signal.SIGINT)

    with mock.patch.object(chunk.Chunk, "advance", interrupted), pytest.raises(KeyboardInterrupt):
        qtdsgd.run(**cases.SMALL | settings, out=out)


def push_off_course(place):
    """A run that started over could never reach the numbers that follow from this state."""
    saved = checkpoints.latest(place)
    arrays = [1.25 * each if each.dtype.kind == "f" else each for each in saved.arrays]
    checkpoints.save(place, saved._replace(arrays=arrays))


def arguments():
    callables = {name: getattr(qtdsgd, name) for name in qtdsgd.__all__}
    for owner in ("Algorithm", "Compressor", "Data", "Results", "Round", "Stack"):
        members = inspect.getmembers(callables[owner], callable)
        callables |= {f"{owner}.{name}": member for name, member in members if name[0] != "_"}
    for unnamed in ("QtdsgdError", "QtdsgdWarning", "Results", "Round"):
        del callables[unnamed]
    return {name: list(inspect.signature(each).parameters) for name, each in callables.items()}


def main(scratch):
    raw, out = cases.write_published_files(scratch), scratch / "out"
    pins = {"names": qtdsgd.__all__, "arguments": arguments(), "flags": sorted(flags.define())}
    pins["runs"] = {
        name: cases.outcome(qtdsgd.run(**cases.SMALL | settings))
        for name, settings in cases.RUNS.items()
    }
    presets = {name: cases.preset(name, raw) for name in cases.PRESETS}
    pins["preset ids"] = {
        name: qtdsgd.plan(**settings, algorithm=cases.METHODS)["run_id"].tolist()
        for name, settings in presets.items()
    }
    pins["presets"] = {
        name: cases.outcome(qtdsgd.run(**settings, **cases.SHORT_PRESET))
        for name, settings in presets.items()
    }
    pins["programs"] = {
        program.__name__: program(Path(tempfile.mkdtemp(dir=scratch))) for program in programs.ALL
    }
    for settings in cases.RESUMED.values():
        stop_at_round_4(out, settings)
    for place in out.glob("checkpoints/*"):
        push_off_course(place)
    FOLDER.mkdir()
    shutil.make_archive(FOLDER / "unfinished", "xztar", out)
    pins["resumed"] = {
        name: cases.outcome(qtdsgd.run(**cases.SMALL | settings, out=out))
        for name, settings in cases.RESUMED.items()
    }
    lines = (f"{json.dumps(name)}: {json.dumps(pin)}" for name, pin in pins.items())
    (FOLDER / "pins.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
