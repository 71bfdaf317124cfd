"""Run the code of a page, and rewrite the output and the figures that follow its blocks.

A text block directly after a Python block is what that block prints, and an image directly after
either is the figure that it draws. With --check, nothing is written and stale output is an error.
The pages run in one process, each with its own names and with the settings that the first one had.
"""

import argparse
import contextlib
import difflib
import io
import re
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import sklearn

BLOCK = re.compile(
    r"^```python\n(?P<code>(?:(?!```).*\n)*)```\n"
    r"(?:\n```text\n(?P<output>(?:(?!```).*\n)*)```\n)?"
    r"(?P<image>\n!\[[^]]*\]\((?P<path>[^)]*)\)\n)?",
    re.M,
)
NUMBER = re.compile(r"(-?\d+\.\d+(?:e[-+]\d+)?)")


def agree(shown, given):
    """Compare words exactly, and numbers to within a unit of the last digit shown."""
    shown, given = (NUMBER.split(re.sub(r"\s+|[-=]{3,}", " ", text)) for text in (shown, given))
    if [part.split() for part in shown[::2]] != [part.split() for part in given[::2]]:
        return False
    for old, new in zip(shown[1::2], given[1::2], strict=True):
        digits, _, exponent = old.partition("e")
        unit = 10 ** (int(exponent or 0) - len(digits.split(".")[1]))
        if abs(float(old) - float(new)) > 1.5 * unit:
            return False
    return True


@contextlib.contextmanager
def isolated():
    """Undo what a page does to the warnings filters, the libraries' options and the figures."""
    display = [x for key in dir(pd.options.display) for x in display_option(key)]
    with (
        warnings.catch_warnings(),
        np.printoptions(),
        np.errstate(**np.geterr()),
        pd.option_context(*display),
        sklearn.config_context(),
        plt.rc_context(),
    ):
        try:
            yield
        finally:
            plt.close("all")


def display_option(key):
    """Return the name and value of an option of pandas, or nothing for a group of options."""
    value = getattr(pd.options.display, key)
    return () if isinstance(value, type(pd.options)) else (f"display.{key}", value)


@isolated()
def refresh(page, check):
    namespace = {"__name__": "__main__"}

    def run(block):
        with contextlib.redirect_stdout(io.StringIO()) as stream:
            exec(compile(block["code"], str(page), "exec"), namespace)
        given = "".join(f"{line.rstrip()}\n" for line in stream.getvalue().splitlines())
        if check and not agree(shown := block["output"] or "", given):
            changes = difflib.ndiff(shown.splitlines(), given.splitlines())
            sys.exit("\n".join([f"{page} shows stale output:", *changes]))
        if block["path"]:
            if not plt.get_fignums():
                sys.exit(f"{page}: the code beside {block['path']} draws nothing.")
            plt.savefig(io.BytesIO() if check else page.parent / block["path"], dpi=100)
        plt.close("all")
        output = f"\n```text\n{given}```\n" if given else ""
        return f"```python\n{block['code']}```\n{output}{block['image'] or ''}"

    text = BLOCK.sub(run, page.read_text(encoding="utf-8"))
    if not check:
        page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("pages", nargs="+", type=Path)
    options.add_argument("--check", action="store_true")
    arguments = options.parse_args()
    plt.switch_backend("Agg")
    for page in arguments.pages:
        refresh(page.resolve(), arguments.check)
