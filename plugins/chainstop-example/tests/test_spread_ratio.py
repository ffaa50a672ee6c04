import chainstop
from chainstop import testing


def test_it_keeps_the_contract():
    testing.check_criterion("maxSpreadRatio", catches=["unequal_scales", "stuck"])


def test_it_measures_the_ratio():
    draws = {"width": testing.unequal_scales(draws=5000, ratio=3)}
    result = chainstop.check(draws, maxSpreadRatio=True).criteria["maxSpreadRatio"]
    assert 2.9 < result.value < 3.2
    assert result.worst == "width"
    assert not result.passed


def test_it_is_off_until_named():
    assert "maxSpreadRatio" not in chainstop.check(testing.ar1()).criteria
