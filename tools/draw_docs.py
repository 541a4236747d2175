"""Redraw the pictures of the docs: an image that follows an example shows its `chart`."""

import re
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
EXAMPLE = re.compile(
    r"```python\n(.*?)```\n(?:\n```text\n.*?```\n)?(?:\n!\[[^\n]*\]\((.*?)\))?", re.S
)

for page in sorted(DOCS.glob("*.md")):
    examples, names = EXAMPLE.findall(page.read_text("utf-8")), {}
    for code, image in examples if any(image for _, image in examples) else ():
        exec(code, names)
        if image:
            names.pop("chart").save(DOCS / image, scale_factor=1.3)
