"""The book's guide to the module names only code that exists, and its example works."""

import re
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest

from fmflcm import FMFLCM
from fmflcm.extensions.error_models import ERROR_MODELS
from fmflcm.simulation import simulate

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "book/reference/architecture.md").read_text(encoding="utf-8")
NAMED = re.findall(r"`([\w.]+)`\s+in\s+`(?!fmflcm/)([\w./]+)\.py`", PAGE)


def test_every_numbered_equation_has_a_row_that_names_its_code():
    numbers = []
    for first, last, rest in re.findall(r"^\| \((\d+)(?:(?:–|, )(\d+))?\)(.*)", PAGE, re.MULTILINE):
        numbers += range(int(first), int(last or first) + 1)
        assert any(f"`{name}` in `{file}.py`" in rest for name, file in NAMED)
    assert numbers == list(range(1, 18))


@pytest.mark.parametrize(("name", "file"), sorted(set(NAMED)))
def test_the_named_code_is_defined_in_the_named_file(name, file):
    is_addition = "/" in file and not file.startswith("extensions/")
    module = import_module(f"fmflcm.{'extensions.' * is_addition}{file.replace('/', '.')}")
    found = attrgetter(name)(module)
    owner = getattr(module, name.split(".")[0])
    assert isinstance(found, dict) or owner.__module__ == module.__name__


def test_the_example_error_model_pools_the_variances_and_climbs(monkeypatch):
    (example,) = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    monkeypatch.setitem(ERROR_MODELS, "pooled", None)  # So that it is removed afterwards.
    exec(example, {})
    model = FMFLCM(2, lam=0)
    model._set("errors", "pooled")  # In place of the guide's step 3.
    data = simulate(n=100, p=6, proportions=(1, 1), variances=(1, 3))
    result = model.fit(data.panel, init=data.labels)

    squares = result.predict(data.panel).by_cluster.rsub(data.panel.y, axis=0) ** 2
    expected = (squares.groupby("subject").mean() * result.posterior).sum(axis=1).mean()
    assert np.allclose(result.variances, expected, rtol=1e-3)
    assert np.diff(result.objective).min() > -1e-8
