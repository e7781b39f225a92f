"""Run the Python examples of some pages of the manual, and put what each prints below it."""

import argparse
import re
import subprocess
import sys
import tempfile
from pathlib import Path

# An example, and the output that an earlier run left below it.
EXAMPLE = re.compile(r"^(```python\n(.*?)^```\n)(?:\n```text\n.*?^```\n)?", re.M | re.S)
END = "\f"


def outputs(examples):
    """Return what each example prints, when all run as one script."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "page.py").write_text(f"print({END!r})\n".join(examples), "utf-8")
        command = [sys.executable, "-X", "utf8", "page.py"]
        return subprocess.check_output(command, cwd=folder, encoding="utf-8").split(END + "\n")


def refresh(page):
    text = page.read_text("utf-8")
    printed = iter(outputs([found[2] for found in EXAMPLE.finditer(text)]))

    def with_output(found):
        output = next(printed)
        return found[1] + f"\n```text\n{output}```\n" * bool(output)

    page.write_text(EXAMPLE.sub(with_output, text), "utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="+", type=Path)
    for page in parser.parse_args().pages:
        refresh(page)
