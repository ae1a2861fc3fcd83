"""combine_effects, the bridge to statsmodels' meta-analysis."""

import numpy as np
import pytest
from scipy import special
from statsmodels.stats.meta_analysis import CombineResults

from sparsehomog import HomogeneityWarning, test_homogeneity


def test_combine_effects_on_each_scale():
    res = test_homogeneity([0, 2, 5], [9, 10, 5], labels=list("abc"))
    events, sizes = np.array([0.5, 2, 5.5]), np.array([10, 10, 6])
    p = events / sizes
    for transform, effect, variance in [
        ("logit", special.logit(p), 1 / (sizes * p * (1 - p))),
        ("identity", p, p * (1 - p) / sizes),
        ("arcsine", np.arcsin(np.sqrt([0, 0.2, 1])), [1 / 36, 1 / 40, 1 / 20]),
    ]:
        combined = res.combine_effects(transform=transform, use_t=False)
        assert type(combined) is CombineResults
        np.testing.assert_allclose([combined.eff, combined.var_eff], [effect, variance])
        assert combined.summary_frame().index[:3].tolist() == list("abc")
    assert res.combine_effects(zero_correction=1).eff[0] == pytest.approx(np.log(0.1))


def test_q_on_logits_misses_what_the_exact_test_sees(arm):
    res = test_homogeneity(*arm("mi", "control"))
    assert round(res.combine_effects().test_homogeneity().pvalue, 2) == 0.57


def test_combine_effects_guards():
    res = test_homogeneity([2, 2, 2], 50)
    assert res.combine_effects().tau2 == 0
    with pytest.warns(HomogeneityWarning, match="negative"):
        res.combine_effects(method_re="dl")
    with pytest.raises(ValueError, match="'logit', 'arcsine', 'identity'"):
        res.combine_effects("log")
    with pytest.raises(ValueError, match="zero_correction must be above 0"):
        res.combine_effects(zero_correction=0)
    with pytest.raises(TypeError, match="method_re"):
        res.combine_effects(method="dl")
