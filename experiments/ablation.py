"""What the paper lacks: the deadline and the quantizer each on and off, and 1 to 16 true bits."""

from matplotlib.figure import Figure

from experiments import curves, paper
from experiments.study import Settings, Study, launch

_TASK, _TARGET = "mnist", 0.2
_BITS = (1, 2, 3, 4, 8, 16)
_NEITHER = "neither"


def conduct(study: Study) -> None:
    own_bits = paper.TASKS[_TASK].s
    widths = {f"s = {bits}": bits for bits in ((1, own_bits) if study.quick else _BITS)}
    methods: dict[str, Settings] = {
        _NEITHER: {"algorithm": "dsgd", "batching": "fixed"},
        "deadline alone": {"algorithm": "dsgd", "batching": "deadline"},
        "quantizer alone": {"algorithm": "q_dsgd"},
        **{label: {"algorithm": "quantimed", "bits": bits} for label, bits in widths.items()},
    }
    race = paper.tuned(study, _TASK, _TASK, methods, _TARGET)

    parts = {label: label for label in methods if label not in widths} | {"both": f"s = {own_bits}"}
    study.save(
        "parts", [{"Variant": shown} | race.row(label, _NEITHER) for shown, label in parts.items()]
    )
    study.save("bits", [{"Variant": label} | race.row(label, _NEITHER) for label in widths])
    figure = Figure((9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    title = f"MNIST: deadline and {own_bits}-bit quantizer"
    curves.draw(
        left, title, {shown: race.curves[label] for shown, label in parts.items()}, race.target
    )
    curves.draw(
        right, "QuanTimed by bits", {s: race.curves[s] for s in widths}, race.target, shades=True
    )
    study.save("curves", figure)


if __name__ == "__main__":
    launch("ablation", conduct)
