import math

import pytest

from gprisk import InputError
from gprisk.models.core.profiles import KERNELS
from gprisk.study.config.joint_law import joint_law
from gprisk.study.config.keys import model_section
from gprisk.study.config.study_file import read_study

NORMAL = 'distribution = "normal", mean = 0, std = 1'


@pytest.fixture
def read(tmp_path):
    def read(law=NORMAL, spec="lower = 0", more=""):
        path = tmp_path / "study.toml"
        path.write_text(f"[inputs]\nx = {{ {law} }}\n[specs]\ny = {{ {spec} }}\n{more}")
        return read_study(path)

    return read


@pytest.mark.parametrize(
    ("family", "keys", "mean", "std"),
    [
        ("normal", "mean = 2e-12, std = 1e-13", 2e-12, 1e-13),
        ("normal", "mean = 0, std = 1, lower = 0", (2 / math.pi) ** 0.5, (1 - 2 / math.pi) ** 0.5),
        ("uniform", "lower = 4, upper = 6", 5, 3**-0.5),
        ("lognormal", "mean = 205, std = 15", 205, 15),
        ("lognormal", "median = 1, sigma_log = 1", math.e**0.5, (math.e**2 - math.e) ** 0.5),
        ("gumbel", "mean = 10, std = 2", 10, 2),
        ("gumbel", "mode = 0, scale = 1", 0.5772157, math.pi / 6**0.5),
        ("weibull", "shape = 1, scale = 3", 3, 3),
        ("beta", "a = 2, b = 2, lower = 20, upper = 30", 25, 5**0.5),
        ("exponential", "mean = 2, lower = 1", 3, 2),
        ("gamma", "shape = 4, scale = 2", 8, 4),
        ("triangular", "lower = 0, mode = 3, upper = 6", 3, 1.5**0.5),
    ],
)
def test_laws_have_their_textbook_moments(read, family, keys, mean, std):
    law = joint_law(read(f'distribution = "{family}", {keys}')).laws["x"]
    assert (law.mean(), law.std()) == pytest.approx((mean, std), rel=1e-6, abs=0)


def test_outside_is_good_beyond_its_ends(read):
    (spec,) = read(spec="outside = [48, 52]").specs()
    assert spec.fails([47, 48, 50, 53]).tolist() == [False, False, True, False]


def test_the_file_knows_the_kernels_that_fit_knows():
    assert model_section.KERNELS == KERNELS


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"law": NORMAL.replace("std", "stdd")}, 'line 2, inputs.x.stdd: .*Did you mean "std"'),
        ({"law": NORMAL.replace("normal", "norml")}, 'line 2, inputs.x: .*Did you mean "normal"'),
        ({"law": NORMAL.replace("1", "-1")}, "line 2, inputs.x.std: .*greater than 0"),
        ({"law": NORMAL.replace("1", '"5p"')}, "inputs.x.std: .*without quotes"),
        ({"law": NORMAL.replace("1", "5p")}, "line 2, column .*2e-12"),
        ({"law": NORMAL.replace(", std = 1", "")}, "needs mean and std"),
        ({"law": NORMAL + ", lower = 50"}, "line 2, inputs.x: .*no mass"),
        ({"spec": "lower = 2, upper = 1"}, "line 4, specs.y: .*Swap"),
        ({"spec": ""}, "needs limits"),
        ({"more": "[modle]"}, 'line 5, modle: .*Did you mean "model"'),
        ({"more": "[model]\nkernel = 'rfb'"}, 'line 6, model.kernel: .*"rbf"'),
        ({"more": "[model]\ntrend = ['z']"}, '"z" is not an input'),
        ({"more": "[model]\nnoise = -1"}, "model.noise"),
    ],
)
def test_mistakes_name_their_place(read, change, message):
    with pytest.raises(InputError, match=f"study.toml.*{message}"):
        joint_law(read(**change))
