"""Prints docs/flags.md."""

import textwrap

from qtdsgd.cli.help import ABOUT_AXES, meaning, sections, shown_default


def reference_page() -> str:
    in_python = (
        "In Python, each is a keyword of `qtdsgd.run`, and those for devices and hosts are "
        "keywords of `qtdsgd.setup`. `qtdsgd --help` also gives the range of each number."
    )
    lines = ["# Flags", "", "<!-- Generated from the config by `make docs`. -->", ""]
    lines.append(textwrap.fill(f"{ABOUT_AXES} {in_python}", 100))
    for title, flags in sections():
        lines += ["", f"## {title}", ""]
        for name, setting in flags.items():
            flag = f"--{name}={shown_default(setting)}".removesuffix("=")
            lines.append(f"- `{flag}` {meaning(setting) if setting.choices else setting.help}")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    print(reference_page(), end="")
