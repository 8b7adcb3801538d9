import re
from pathlib import Path

import pytest
import tinedb

DOCS = Path(__file__).parents[3] / "docs"


@pytest.mark.parametrize("page", ["python.md", "cookbook.md"])
def test_the_manuals_examples_print_what_their_comments_say(page, server, capsys):
    text = (DOCS / page).read_text()
    with tinedb.Client(server.url) as db:
        for name, source in re.findall(r"```lua\n-- (\w+)\.luau\n(.*?)```", text, re.DOTALL):
            db.load(name, source)
    program = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    assert "http://127.0.0.1:7070" in program
    program = program.replace("http://127.0.0.1:7070", server.url)
    names = {}
    exec(compile(program, page, "exec"), names)  # noqa: S102
    names["db"].close()
    promised = re.findall(r"print\(.*\)  # (.*)", program)
    assert promised and capsys.readouterr().out.splitlines() == promised
