import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import qtdsgd
from experiments.flags_page import reference_page
from qtdsgd.cli.main import main
from tests.helpers import ROOT, TINY_FLAGS, finish, start


@pytest.fixture
def in_process(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(qtdsgd, "setup", lambda **_: None)
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        main(arguments)
        return capsys.readouterr().out

    return run


@pytest.mark.slow
def test_the_default_command_compares_four_methods(tmp_path):
    printed = finish(start("run", f"--out={tmp_path}"))
    best = pd.read_csv(tmp_path / "tables/best.csv").set_index("algorithm")
    assert list(best.index) == ["quantimed", "dsgd", "q_dsgd", "async_dsgd"]
    assert (best["seeds"] == 3).all() and (best["test_accuracy"] > 0.94).all()
    assert all(word in printed for word in [*best.index, "speed-up", "report.html"])
    assert (tmp_path / "figures/loss_vs_time.png").exists()


@pytest.mark.slow
def test_a_flag_file_of_configs_then_a_report(in_process, tmp_path):
    lines = ["--config=algorithm=dsgd alpha=0.1,0.2", "--config=algorithm=quantimed alpha=0.3"]
    (tmp_path / "grid.flags").write_text("\n".join([*TINY_FLAGS, *lines, "--seed=0", "--steps=4"]))
    command = ["run", "--flagfile=grid.flags", "--out=out", "--noreport"]
    printed = in_process(*command, "--dry_run")
    assert "3 runs: 3 to train" in printed and "2 compilation(s)" in printed and "GiB" in printed
    assert not (tmp_path / "out").exists()
    in_process(*command)
    assert not (tmp_path / "out/report.html").exists()
    assert "3 stored" in in_process(*command, "--dry_run")
    assert "target loss is 2.2" in in_process("report", "out", "--target=train_loss:2.2")
    assert (tmp_path / "out/report.html").exists()


@pytest.mark.quick
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("rn", "Did you mean 'run'"),
        ("run --bit=3", "Did you mean '--bits'"),
        ("run --lr=3", "Did you mean '--alpha'"),
        ("run --bits=2, 4", "without spaces"),
        ("run --alpha=fast", "--alpha='fast' is not a finite number"),
        ("run --memory_gb=much", "memory_gb"),
        ("run --flagfile=absent", "Unable to open flagfile.*absent"),
        ("run --config=alfa=1", "Did you mean 'alpha'"),
        ("run --preset=mnist --raw_dir=.", "has no train-images"),
        ("run --out=gs://bucket/x", "--out=gs://bucket/x is an address.*gcsfuse bucket"),
        ("run --data_dir=s3://bucket", "--data_dir=s3://bucket is an address.*mount-s3"),
        ("run --dataset=https://example.org/data", "is an address"),
        ("report gs://bucket/x", "is an address"),
        ("run --trials=3", "--trials belongs to tune"),
        ("tune --tune=alpha, bits", "without spaces"),
        ("check --bits=3", "--bits belongs to run"),
        ("report absent", "not a folder"),
        ("report .", "no finished runs"),
    ],
)
def test_bad_input_exits_with_its_cause(in_process, tmp_path, arguments, message):
    with pytest.raises(SystemExit, match=f"error: .*{message}"):
        in_process(*arguments.split())
    assert not list(tmp_path.glob("*:"))


@pytest.mark.quick
@pytest.mark.parametrize("arguments", [["--help"], ["run", "--bitz=3"], ["run", "--bits=0"]])
def test_help_and_mistakes_answer_without_loading_anything_heavy(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "qtdsgd", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    loaded = {line.split()[-1] for line in done.stderr.splitlines()}
    assert "absl" in loaded and not loaded & {"jax", "pandas", "matplotlib", "tensorflow_datasets"}
    assert (done.returncode == 0) == (arguments == ["--help"]) and "Traceback" not in done.stderr


@pytest.mark.quick
def test_importing_changes_no_jax_setting_and_loads_neither_tfds_nor_matplotlib():
    program = """
import sys, jax
before = dict(jax.config.values)
import qtdsgd
qtdsgd.run, qtdsgd.load, qtdsgd.Algorithm
assert before.items() <= jax.config.values.items()
print([name for name in ("tensorflow_datasets", "matplotlib") if name in sys.modules])
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True, cwd=ROOT) == "[]\n"


def test_python_refuses_an_address_too_even_as_a_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for action in (
        lambda: qtdsgd.run(out=Path("gs://bucket") / "x"),
        lambda: qtdsgd.plan(out="az://container/x"),
        lambda: qtdsgd.setup(cache_dir="gs://bucket/cache"),
    ):
        with pytest.raises(qtdsgd.QtdsgdError, match="is an address"):
            action()
    assert not list(tmp_path.iterdir())


def test_the_page_of_flags_is_current():
    assert (ROOT / "docs/flags.md").read_text() == reference_page(), "Run make docs."
