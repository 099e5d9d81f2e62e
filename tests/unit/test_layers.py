"""The rules of docs/code.md."""

import ast
import re
import tomllib
from collections import Counter
from graphlib import TopologicalSorter

import pytest

from support import ROOT
from vkshpc.basis.basis import Basis
from vkshpc.inversion.choice import METHODS
from vkshpc.inversion.settings import METHOD_NAMES
from vkshpc.molecules.choice import MOLECULE_METHODS

PACKAGE = ROOT / "vkshpc"
PAGE = (ROOT / "docs" / "code.md").read_text()
TABLE = re.findall(r"^\| (`.*?) \|.*\| ?`?(.*?)`? \|$", PAGE.partition("## The folders")[2].partition("\n## ")[0], re.M)
ROWS = {name: row for row, (names, _) in enumerate(TABLE) for name in re.findall("`(.*?)`", names)}
TREES = {path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_text()) for path in sorted(PACKAGE.rglob("*.py"))}


def row_of(file):
    return ROWS[max((name for name in ROWS if file.startswith(name)), key=len)]


def nodes(file, kind):
    return [node for node in ast.walk(TREES[file]) if isinstance(node, kind)]


def imports_of(file):
    """Also those within functions, and those that only types need."""
    folders, paths = ["vkshpc", *file.split("/")[:-1]], []
    for node in nodes(file, ast.ImportFrom):
        module = folders[: len(folders) - node.level + 1] * bool(node.level) + re.findall(r"\w+", node.module or "")
        paths += [module, *([*module, each.name] for each in node.names)]
    paths += [each.name.split(".") for node in nodes(file, ast.Import) for each in node.names]
    return {"/".join(path[1:]) + ".py" for path in paths if path[0] == "vkshpc"} & TREES.keys()


IMPORTS = {file: imports_of(file) for file in TREES if file != "inversion/__init__.py"}
NUMERICAL = [file for file in IMPORTS if row_of(file) < ROWS["storage/"]]


def naming(classes):
    """The files that use one of these classes, other than as a base."""
    names = {each.__name__ for each in classes}
    bases = {base for file in TREES for node in nodes(file, ast.ClassDef) for base in node.bases}
    return {file for file in TREES for node in nodes(file, ast.Name) if node.id in names and node not in bases}


def file_of(kind):
    return kind.__module__.removeprefix("vkshpc.").replace(".", "/") + ".py"


def test_the_table_has_every_folder_and_nothing_else():
    assert all((PACKAGE / name).exists() for name in ROWS)
    assert all((PACKAGE / names.strip("`") / first).is_file() for names, first in TABLE if first)
    assert {file.removesuffix("__init__.py") for file in TREES if "/__init__" in file} - {"inversion/"} <= set(ROWS)


def test_the_paths_on_the_page_exist():
    assert all((ROOT / "docs" / link).exists() for link in re.findall(r"\]\((\.\./.*?)\)", PAGE))
    assert all((PACKAGE / path).exists() or (ROOT / path).exists() for path in re.findall(r"`(\w+/[\w/]+\.py)`", PAGE))


def test_imports_point_up_the_table():
    assert "inversion/state.py" in IMPORTS["inversion/window/method.py"]
    assert [
        (file, used) for file, all_used in IMPORTS.items() for used in all_used if row_of(used) > row_of(file)
    ] == []


def test_no_files_import_each_other_in_a_circle():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(IMPORTS)


def test_storage_knows_only_the_descriptions_that_it_stores():
    used = {each for file in IMPORTS if file.startswith("storage/") for each in IMPORTS[file]}
    described = {"space/grid.py", "hamiltonian/projectors.py", "potentials/atoms.py", "potentials/interaction.py"}
    described |= {"basis/gaussians.py", "molecules/auxiliary.py", "potentials/formula.py"}
    described |= {"crystals/crystal.py", "hamiltonian/wave_projectors.py"}
    assert {file for file in used if not file.startswith(("storage/", "parallel/", "errors."))} <= described


def test_numerical_code_neither_prints_nor_opens_files():
    for file in set(NUMERICAL) - {"parallel/memory.py"}:
        called = {getattr(node.func, "id", None) or getattr(node.func, "attr", None) for node in nodes(file, ast.Call)}
        modules = {each.name for node in nodes(file, ast.Import) for each in node.names}
        assert not called & {"print", "open", "read_text", "write_text", "loadtxt"}, file
        assert not modules & {"h5py", "logging"}, file


def test_only_one_function_names_a_basis():
    bases = [each for each in Basis.__subclasses__() if each.__module__.startswith("vkshpc.")]
    named = naming(bases) - set(map(file_of, bases))
    assert len(bases) > 1 and named == {"hamiltonian/hamiltonian.py", "crystals/bands.py"}


def test_only_the_chooser_names_a_method():
    assert naming(METHODS) - set(map(file_of, METHODS)) == {"inversion/choice.py"}
    assert naming(MOLECULE_METHODS) - set(map(file_of, MOLECULE_METHODS)) == {"molecules/choice.py"}
    assert {"auto", *(each.name for each in METHODS + MOLECULE_METHODS)} == set(METHOD_NAMES)


@pytest.mark.parametrize("method", METHODS + MOLECULE_METHODS)
def test_a_state_is_frozen(method):
    with pytest.raises(AttributeError):
        setattr(object.__new__(method), [*method.__dataclass_fields__][-1], None)


def test_no_two_constants_of_the_inversion_have_the_same_name():
    files = [file for file in TREES if file.startswith(("inversion/", "molecules/", "crystals/"))]
    targets = [node.targets[0] for file in files for node in TREES[file].body if isinstance(node, ast.Assign)]
    names = Counter(node.id for target in targets for node in ast.walk(target) if isinstance(node, ast.Name))
    assert "BULK" in names and [name for name, count in names.items() if name.isupper() and count > 1] == []


def test_every_folder_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert {".".join(path.parent.relative_to(ROOT).parts) for path in PACKAGE.rglob("__init__.py")} <= set(listed)


def test_the_tests_mirror_the_package():
    for tests in (ROOT / "tests" / "unit", ROOT / "tests" / "integration"):
        assert all((PACKAGE / path.parent.relative_to(tests) / "__init__.py").exists() for path in tests.rglob("*.py"))
