"""Pencils with a known Weierstrass form: within tolerance or refused, and seldom refused."""

import pytest
from weierstrass_cases import judge, make_case


@pytest.mark.parametrize("first", range(0, 200, 40))
@pytest.mark.long
def test_never_silently_wrong(first):
    refused = []
    for seed in range(first, first + 40):
        case = make_case(seed)
        verdict, detail = judge(case)
        assert verdict != "wrong", case.label
        if verdict == "refused":
            refused.append(f"{case.label}: {detail}")
        else:
            assert detail < 10, f"the estimate flatters in {case.label}"
    assert len(refused) <= 4, refused
