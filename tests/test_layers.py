"""What import-linter cannot see of the layers."""

import ast
from pathlib import Path

import quietmc as qm

PACKAGE = Path(qm.__file__).parent


def test_the_host_does_not_reach_upward_through_the_lazy_names():
    # To import-linter, the package's own names and the compiled core are both "quietmc".
    modules = [path for path in PACKAGE.rglob("*.py") if PACKAGE / "plugins" not in path.parents]
    assert len(modules) > 100
    for path in modules:
        for line in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(line, ast.Import):
                assert "quietmc" not in [own.name for own in line.names], path
            elif isinstance(line, ast.ImportFrom) and line.module == "quietmc":
                assert [own.name for own in line.names] == ["_core"], path
