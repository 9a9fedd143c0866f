"""Values with units, against Matplotlib's engineering notation and the SI's own rules."""

import pytest
from matplotlib.ticker import EngFormatter

import gprisk
from gprisk.report.units import mean_and_std, quantity
from gprisk.report.wording import aligned, left_to_right, limits


@pytest.mark.parametrize("unit", ["A", "Hz", "Ω", "A/V²"])
def test_prefixes_are_those_of_engineering_notation(unit):
    for value in (x * 10.0**power for x in (1, 2.2, 4.705) for power in range(-17, 14)):
        assert quantity(value, unit) == EngFormatter(unit)(float(f"{value:.4g}"))


@pytest.mark.parametrize(
    "unit",
    ["dB", "°C", "deg", "ppm", "m²", "m^2", "s^-1", "mm", "MPa", "kg", "kN", "g", "C", "min"],
)
def test_some_units_take_no_prefix(unit):
    assert [quantity(x, unit) for x in (0.002, 45000)] == [f"0.002 {unit}", f"45000 {unit}"]


@pytest.mark.parametrize(
    ("value", "unit", "text"),
    [
        (0.99999, "V", "1 V"),
        (-0.0, "V", "0 V"),
        (-8e-3, "V", "-8 mV"),
        (3600, "s", "3600 s"),
        (1e-30, "F", "1e-30 F"),
        (54.5, "°", "54.5°"),
        (0.5, "%", "0.5%"),
        (2.2e-5, "", "2.2e-05"),
    ],
)
def test_values_at_the_edges(value, unit, text):
    assert quantity(value, unit) == text


def test_a_limit_keeps_every_digit_that_it_was_given():
    spec = gprisk.Spec(32_767_950, 32_768_050)
    assert limits(spec, "Hz") == "32.76795 MHz to 32.76805 MHz"


@pytest.mark.parametrize(
    ("mean", "std", "unit", "texts"),
    [
        (2.4001234e9, 5e4, "Hz", ("2.400123 GHz", "50 kHz")),
        (-3e-6, 3.41e-3, "V", ("0.0 mV", "3.41 mV")),
        (1.23456e-11, 2e-13, "", ("1.235e-11", "2e-13")),
        (0.99999, 0.0993, "V", ("1.000 V", "99.3 mV")),
        (5, 0, "N", ("5 N", "0 N")),
    ],
)
def test_a_mean_has_the_digits_that_its_std_warrants(mean, std, unit, texts):
    assert mean_and_std(mean, std, unit) == texts


def test_a_chinese_character_takes_two_columns_of_a_terminal():
    assert aligned([["荷重", "1"], ["span", "2"]]) == ["荷重  1", "span  2"]


def test_only_a_name_that_reads_leftwards_is_closed_by_a_mark():
    assert left_to_right("عرض كلي 80%, σ 20%") == "عرض كلي\u200e 80%, σ 20%"
