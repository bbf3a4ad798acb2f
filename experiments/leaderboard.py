"""The leaderboard's tables and figures, from the times that ship with qtdsgd. It trains nothing."""

import pandas as pd

import qtdsgd
from experiments import curves
from experiments.study import Study, launch

_PLAIN = "dsgd, one step"
# The entry that has just these parts.
_PARTS = {
    "Deadline": "dsgd + deadline, one step",
    "Quantizer": "q_dsgd, one step",
    "Local steps": "dsgd",
    "Deadline and quantizer": "quantimed, one step",
    "Deadline and local steps": "dsgd + deadline",
    "Quantizer and local steps": "q_dsgd",
    "All three": "quantimed",
}
# What each part adds once the other two are there.
_WITHOUT = {
    "Deadline": "q_dsgd",
    "Quantizer": "dsgd + deadline",
    "Local steps": "quantimed, one step",
}


def _gains(board: qtdsgd.Leaderboard, method: str, over: str) -> dict[str, str]:
    rows = board.speedup(method, over=over).itertuples(index=False)
    return {scenario: curves.describe((value, low, high)) for scenario, value, low, high in rows}


def _by_scenario(columns: dict[str, dict[str, str]]) -> list[dict[str, str]]:
    return list(pd.DataFrame(columns).rename_axis("Scenario").reset_index().to_dict("records"))


def _winners(board: qtdsgd.Leaderboard) -> list[dict[str, str]]:
    rows = []
    for scenario, own in board.table().groupby("scenario", sort=False):
        first, second, *_ = own["method"]
        rows.append(
            {"Scenario": scenario, "Fastest": first, "Seconds": f"{own['seconds'].iloc[0]:.3g}"}
            | {"Runner-up": second, "Lead": _gains(board, first, second)[scenario]}
            | {"Fastest that gossips": own["method"][own["gossips"]].iloc[0]}
        )
    return rows


def _mixes(board: qtdsgd.Leaderboard) -> list[dict[str, str]]:
    table = board.table()
    published = (
        table[table["kind"] == "published"].groupby("scenario", sort=False)["method"].first()
    )
    columns = {"Fastest published": published.to_dict()}
    for mix in sorted(set(table["method"][table["kind"] == "mix"])):
        columns[mix] = {name: _gains(board, mix, best)[name] for name, best in published.items()}
    return _by_scenario(columns)


def _ranking(board: qtdsgd.Leaderboard, scenario: str) -> list[dict[str, str]]:
    table = board.table()
    own = table[table["scenario"] == scenario]
    shown = board.table(in_words=True).loc[own.index].drop(columns="scenario")
    shown["rounds"] = own["rounds"].map(lambda each: "" if pd.isna(each) else f"{each:.0f}")
    shown["winning settings"] = [
        ", ".join(
            f"{name} {each:g}" for name, each in settings.items() if not isinstance(each, str)
        )
        + " ★" * ("not compared" in notes)
        for settings, notes in zip(own["settings"], own["notes"], strict=True)
    ]
    return list(shown.rename(columns=str.capitalize).to_dict("records"))


def conduct(study: Study) -> None:
    board = qtdsgd.leaderboard()
    study.save("winners", _winners(board))
    study.save(
        "parts", _by_scenario({n: _gains(board, each, _PLAIN) for n, each in _PARTS.items()})
    )
    added = {name: _gains(board, "quantimed", lacking) for name, lacking in _WITHOUT.items()}
    study.save("last_part", _by_scenario(added))
    study.save("mixes", _mixes(board))
    for scenario in board.scenarios:
        study.save(scenario, _ranking(board, scenario))
    study.save("profile", board.plot())
    study.save("map", board.heat_map())


if __name__ == "__main__":
    launch("leaderboard", conduct)
