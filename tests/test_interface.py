"""The public interface, and the direction of the imports behind it."""

import ast
import importlib
import inspect
import pickle
import re
import typing
from pathlib import Path

import numpy as np
import pytest
from cases import assert_close

import control_observers as co

HERE, PACKAGE = Path(__file__).parent, Path(co.__file__).parent
REFERENCE = (HERE.parent / "docs" / "api.md").read_text()
ROOMS = (
    "numerics errors display symbolic arguments model observer design controller loop "
    "estimation export analysis schedule __init__"
)


def public_members():
    """Yield each function of the API reference, and each member of its classes."""
    for module, name in re.findall(r"auto(?:function|class):: ([\w.]+)\.(\w+)", REFERENCE):
        item = getattr(importlib.import_module(module), name)
        if not inspect.isclass(item):
            yield name, item
            continue
        for member in [*vars(item).get("__dataclass_fields__", ()), *vars(item)]:
            if not member.startswith("_"):
                yield f"{name}.{member}", getattr(item, member, None)


def described(name, item):
    if not inspect.isfunction(item):
        return name
    parameters = inspect.signature(item).parameters.values()
    plain = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return f"{name}{inspect.Signature(plain)}"


def test_signatures_are_those_released():
    found = {described(name, item) for name, item in public_members()}
    assert found == set((HERE / "signatures.txt").read_text().splitlines())


def test_exports_are_the_names_in_the_reference():
    exported = {
        name for name, item in vars(co).items() if name[0] != "_" and not inspect.ismodule(item)
    }
    assert (
        exported
        == set(co.__all__)
        == set(re.findall(r":: control_observers\.(\w+)(?:\(\))?\n", REFERENCE))
    )


def test_every_argument_is_documented():
    for name, item in public_members():
        if inspect.isfunction(item):
            entries = re.findall(r"^([\w, ]+) : ", inspect.getdoc(item), re.MULTILINE)
            documented = {word for entry in entries for word in entry.split(", ")}
            assert set(inspect.signature(item).parameters) - {"self"} <= documented, name


@pytest.mark.parametrize("path", sorted(PACKAGE.rglob("*.py")), ids=lambda path: path.stem)
def test_imports_point_one_way(path):
    depth = {room: index for index, room in enumerate(ROOMS.split())}
    parts = path.relative_to(PACKAGE).with_suffix("").parts
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level == len(parts):
            assert depth[(node.module or node.names[0].name).split(".")[0]] <= depth[parts[0]]
    assert parts[0] != "numerics" or not re.search(r"(from|import) control\b", path.read_text())


def test_observers_stored_in_format_1_open_whole():
    """The plant is a double integrator. The Kalman gains are those of Kalata's tracking index 1."""
    kalman, reduced = pickle.loads((HERE / "stored" / "format-1.pickle").read_bytes())
    assert (kalman.name, kalman.dt, kalman.input_labels) == ("tracker", 1, ["radar", "thrust"])
    assert kalman.output_labels == ["position_hat", "speed_hat"]
    assert_close(kalman.filter_gain, [[0.75], [0.5]])
    assert_close(kalman.gain, [[1.25], [0.5]])
    assert_close(kalman.covariance, [[3, 2], [2, 2]])
    assert_close(kalman.filtered_covariance, [[0.75, 0.5], [0.5, 1]])
    assert_close(kalman.plant.B, [[0.5], [1]])
    assert_close(kalman.stepper().correct(4), [3, 2])
    assert_close(reduced.state_map, [[-3, 1]])
    assert_close(reduced.summary().requested_poles, [-3])
    assert co.loop_analysis(reduced.plant, reduced, np.array([1, 2])).stable


def test_rooms_are_small_and_say_what_they_hold():
    assert {path.name for path in PACKAGE.glob("*.py")} == {"__init__.py", "errors.py"}
    for marker in PACKAGE.rglob("__init__.py"):
        assert ast.get_docstring(ast.parse(marker.read_text()))
        assert len(list(marker.parent.glob("*.py"))) <= 16


def test_only_the_observers_own_room_reaches_into_it():
    outside = (path for path in PACKAGE.rglob("*.py") if path.parent.name != "observer")
    private = re.compile(r"(?<!self)\._(model|equations|design|dynamics)\b")
    assert not [path.name for path in outside if private.search(path.read_text())]


def test_signatures_read_as_written():
    for name, item in public_members():
        if inspect.isfunction(item):
            assert "numpy._typing" not in str(inspect.signature(item)), name
            assert typing.get_type_hints(item)
