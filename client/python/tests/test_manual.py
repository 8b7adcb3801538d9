import re
from pathlib import Path

MANUAL = Path(__file__).parents[3] / "docs" / "python.md"


def test_the_manuals_examples_print_what_their_comments_say(server, capsys):
    program = "\n".join(re.findall(r"```python\n(.*?)```", MANUAL.read_text(), re.DOTALL))
    assert "http://127.0.0.1:7070" in program
    program = program.replace("http://127.0.0.1:7070", server.url)
    names = {}
    exec(compile(program, MANUAL.name, "exec"), names)  # noqa: S102
    names["db"].close()
    promised = re.findall(r"print\(.*\)  # (.*)", program)
    assert promised and capsys.readouterr().out.splitlines() == promised
