"""The leaderboard's tables and figures, from the times that ship with qtdsgd. It trains nothing."""

import pandas as pd

import qtdsgd
from experiments.measuring import Row
from experiments.study import Study, launch

_NAMED, _LUCK = 3, 1.25


def _winners(board: qtdsgd.Leaderboard) -> list[Row]:
    rows = []
    for scenario, own in board.table().set_index("method").groupby("scenario", sort=False):
        first, ours = own.index[own["rank"].fillna(0) == 1], own.loc["quantimed"]
        more = f" and {len(first) - _NAMED} more" * (len(first) > _NAMED)
        place = f"{ours['rank']}, {ours['slowdown']:.2f}×" if pd.notna(ours["rank"]) else "missed"
        rows.append(
            {"Scenario": scenario, "First rank": ", ".join(first[:_NAMED]) + more}
            | {"Seconds": f"{own['seconds'].min():.3g}", "Finished": own["rank"].count()}
            | {"QuanTimed": place}
        )
    return rows


def _luck(table: pd.DataFrame) -> Row:
    luck = table["luck"].dropna()
    row = {"Pairs of searches": len(luck), "Median": f"{luck.median():.2f}×"}
    return row | {
        f"Within {_LUCK}×": f"{(luck <= _LUCK).mean():.0%}",
        "Worst": f"{luck.max():.2f}×",
    }


def conduct(study: Study) -> None:
    board = qtdsgd.leaderboard()
    study.save("winners", _winners(board))
    study.save("as_published", _winners(board.as_published()))
    table = board.table()
    groups = {"All": table, "Of the first rank": table[table["rank"].fillna(0) == 1]}
    groups["As published"] = board.as_published().table()
    study.save("luck", [{"Entries": name} | _luck(own) for name, own in groups.items()])
    study.save("map", board.heat_map())


if __name__ == "__main__":
    launch("leaderboard", conduct)
