import json

import numpy as np
import pytest
from support import ROOT, launch

from fpcloak.validation.reference import references


@pytest.mark.slow
def test_a_reference_case_can_be_remade(tmp_path):
    name, path = "regularised-alpha-0.0", tmp_path / "reference.json"
    done = launch(ROOT / "benchmarks/reference_values.py", name, "-o", path)
    assert done.returncode == 0 and name in done.stdout, done.stderr
    remade = json.loads(path.read_text())["cases"][name]
    for key in ("arrival", "absorbed", "ever_absorbed", "mean_arrival_time"):
        np.testing.assert_allclose(remade[key], getattr(references()[name], key), rtol=0, atol=2e-8)
