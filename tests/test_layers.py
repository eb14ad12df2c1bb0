"""What import-linter cannot see of the structure. `docs/architecture.md` gives the reasons."""

import ast
import collections
import functools
import re
from pathlib import Path

import quietmc as qm
from manual import ROOT
from quietmc._graph.operations import OPERATIONS

PACKAGE = Path(qm.__file__).parent
#: The papers' algorithms as published, which keep their own loops.
PUBLISHED = (
    "plugins/salt/",
    "plugins/greedy/published.py",
    "plugins/regression_cv/",
    "plugins/pcv/",
)


@functools.cache
def modules():
    """Each module's syntax tree by its path, apart from those that only keep released names."""
    paths = [*PACKAGE.rglob("*.py"), *(PACKAGE / "plugins").rglob("*.py")]
    trees = {
        path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_text(encoding="utf-8"))
        for path in paths
    }
    assert len(trees) > 300
    return {name: tree for name, tree in trees.items() if not name.startswith("_compat/")}


def where(holds, *, but=()):
    """The modules with a node of which something holds."""
    return {
        name
        for name, tree in modules().items()
        if not name.startswith(but) and any(map(holds, ast.walk(tree)))
    }


def name_of(node):
    return getattr(node, "id", None) or getattr(node, "attr", None) or getattr(node, "arg", None)


def calls(node, *names):
    return isinstance(node, ast.Call) and name_of(node.func) in names


def texts(nodes):
    return [node.value for node in nodes if isinstance(getattr(node, "value", None), str)]


def test_the_host_does_not_reach_upward_through_the_lazy_names():
    # To import-linter, the package's own names and the compiled core are both "quietmc".
    def reaches(node):
        if isinstance(node, ast.ImportFrom) and node.module == "quietmc":
            return [alias.name for alias in node.names] != ["_core"]
        return isinstance(node, ast.Import) and "quietmc" in [alias.name for alias in node.names]

    assert where(reaches, but="plugins/") == set()


def test_the_host_knows_no_algorithm_by_name():
    def names_one(node):
        if isinstance(node, ast.Compare):
            sides = [part for side in (node.left, *node.comparators) for part in ast.walk(side)]
            is_of_algorithm = {"name", "algorithm"} & set(map(name_of, sides))
            return is_of_algorithm and {"auto", "plain"} & set(texts(sides))
        if calls(node, "as_algorithm"):
            return isinstance(node.args[0], ast.Constant | ast.Dict)
        return calls(node, "getattr") and "smoothing" in texts(node.args)

    # The check of a technique must name the algorithm that takes techniques.
    assert where(names_one, but="plugins/") == {"testing/_techniques.py"}


def test_intervals_are_made_in_one_place():
    # A result's picture draws the interval that plain sampling would have had.
    outside = where(lambda node: calls(node, "critical_value"), but=("_estimation/", *PUBLISHED))
    assert outside == {"_sampling/estimate.py"}


#: The other packages that ask whether a run has a tolerance, or about its time, with how many of
#: their modules do. None may be added, and no count may rise.
READ_THE_GOAL = {
    "_calls": 1,  # A family's last look at its tails can be dropped.
    "_families": 3,  # The steps and the queries are sized to the tolerance.
    "_integrals": 7,  # So are the first sample, and how far the tails are tried.
    "_multilevel": 1,  # Without a tolerance the goal is what the budget should reach.
    "_numerics": 1,  # An induction that is cut off keeps the dates that it has.
    "plugins/auto": 1,
    "plugins/baselines": 2,
    "plugins/controls": 1,
    "plugins/fits": 6,
    "plugins/greedy": 1,
    "plugins/importance": 1,
    "plugins/quantiles": 4,
    "plugins/stopping": 3,
}


def test_no_more_modules_read_the_kind_of_goal_or_the_clock():
    def reads(node):
        names = "has_tolerance", "max_seconds", "_is_timed", "is_past", "attempt"
        return isinstance(node, ast.Attribute) and node.attr in names

    reading = where(reads, but=("_sampling/", "_estimation/", *PUBLISHED))
    assert collections.Counter(name.rpartition("/")[0] for name in reading) == READ_THE_GOAL


def test_runs_are_begun_only_by_calls_and_changed_only_by_themselves():
    def assigns(node):
        is_stored = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        return is_stored and name_of(node.value) in ("run", "_run")

    saved_models = {"_families/model.py", "_stopping/results.py"}
    assert where(lambda node: calls(node, "Run"), but="_calls/") == saved_models
    assert where(assigns, but="_sampling/run.py") == set()


def test_no_code_reads_the_words_of_a_warning_or_mutes_one():
    def is_prose(node):
        is_error = calls(node, "str") and name_of(node.args[0]) == "error"
        is_detail = isinstance(node, ast.Subscript) and name_of(node.value) == "details"
        is_got = calls(node, "get") and name_of(getattr(node.func, "value", None)) == "details"
        return is_error or is_detail or is_got or name_of(node) in ("doubt", "warning", "message")

    def searches(node):
        if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.In | ast.NotIn):
            return is_prose(node.comparators[0])
        return calls(node, "startswith", "endswith") and is_prose(node.func.value)

    def loops_over_words(node):
        return isinstance(node, ast.comprehension | ast.For) and name_of(node.iter) == "warnings"

    def mutes(node):
        return calls(node, "catch_warnings") and "AccuracyWarning" in map(name_of, ast.walk(node))

    # This one only keeps from putting a file's name before an error twice.
    assert where(searches) == {"_files/references.py"}
    assert where(loops_over_words, but=("_display/", "_report/")) == set()
    # This one is the body of a command, and runs out of its budget as the paper does.
    assert where(mutes, but=("_cli/", "_display/", "testing/")) == {"plugins/greedy/reproduce.py"}


def test_folders_are_small_and_names_are_distinct():
    folders = collections.Counter(
        name.rpartition("/")[0] for name in modules() if not name.endswith("__init__.py")
    )
    assert {folder: count for folder, count in folders.items() if count > 15} == {}
    classes = collections.Counter(
        node.name
        for name, tree in modules().items()
        for node in ast.walk(tree)
        if isinstance(node, ast.ClassDef) and not name.startswith("plugins/")
    )
    assert [name for name, count in classes.items() if count > 1] == []
    assert where(lambda node: name_of(node) in ("own", "found")) == set()


def test_every_operation_of_the_core_has_a_row():
    source = (ROOT / "rust/core/src/tape/op.rs").read_text(encoding="utf-8")
    native = set(re.findall(r'^    \w+ "(\w+)" \d+ \(', source, re.MULTILINE))
    assert len(native) > 40
    # The compiler makes these of a product and a sum, so no graph has them.
    assert native - OPERATIONS.keys() == {"mul_add", "mul_sub", "neg_mul_add"}
