import weakref

import numpy as np
import pandapower as pp
import pytest
from checks import objective
from grids import add_random_wind, random_grid

import pandapower_risk as ppr


@pytest.mark.parametrize("levels", [(0, 0.6, 0.2), (0.9, 0.9, 0.9)])
@pytest.mark.parametrize("case", [ppr.cases.two_bus_wind, ppr.cases.five_bus_wind])
def test_within_one_percent_on_five_seeds(case, levels):
    net, options = case()
    options |= dict(zip(("alpha", "beta", "gamma"), levels))
    exact, found = objective(pp.runriskprocure, net, **options), []
    for seed in (0, 1, 2, 3, 4, 4):
        found.append(objective(pp.runriskprocure, net, method="primal_dual", seed=seed, **options))
        assert found[-1] == pytest.approx(exact, rel=0.01)
        assert net.res_risk.violation_percent[0] < 1
        assert net.res_risk[["gap", "lower_bound"]].isna().all(axis=None)
    assert len(set(found)) == 5


@pytest.mark.parametrize("seed", [1, 2, 4])
def test_curved_costs_and_weights(seed):
    net = random_grid(seed, quadratic=True)
    samples = add_random_wind(net, seed, 200)
    options = {"alpha": 0.5, "beta": 0.5, "gamma": 0.5, "weights": np.linspace(0.1, 1, 200)}
    exact = objective(pp.runriskprocure, net, samples, **options)
    assert objective(pp.runriskprocure, net, samples, method="primal_dual", **options) == pytest.approx(
        exact, rel=0.01
    )


def test_a_stream_is_never_held_whole():
    net, options = ppr.cases.five_bus_wind(5000)
    exact, batches = objective(pp.runriskprocure, net, **options), []

    def stream():
        for seed in range(60):
            batch = options["samples"].sample(2000, replace=True, random_state=seed)
            assert sum(earlier() is not None for earlier in batches) <= 2
            batches.append(weakref.ref(batch))
            yield batch

    assert objective(pp.runriskprocure, net, stream(), method="primal_dual") == pytest.approx(exact, rel=0.01)
    assert len(batches) == 60
    assert net.res_bus.p_mw.sum() == pytest.approx(0, abs=1e-6)
    with pytest.raises(ppr.InputError, match="needs method='primal_dual'"):
        pp.runriskprocure(net, stream())


def test_infeasible_levels_draw_a_warning():
    net, options = ppr.cases.two_bus_wind()
    net.gen["max_p_mw"] = 38.0
    with pytest.warns(ppr.RiskWarning, match="passes a CVaR limit"):
        pp.runriskprocure(net, method="primal_dual", iterations=100_000, **options)


def test_proposition_3_gives_the_fewest_iterations_for_its_bound():
    found = ppr.Schedule.from_constants(0.1, 30.0, 500.0, 80.0)
    factors = np.linspace(1e-3, 0.11, 100_000)
    needed = ((30 + 500 * factors**2) / (4 * factors * (1 - 80 * factors**2) * 0.1)) ** 2
    assert found.iterations == pytest.approx(needed.min(), abs=1)
    assert found.step_size * np.sqrt(found.iterations) == pytest.approx(factors[needed.argmin()], rel=1e-3)


def test_the_schedule_grows_with_precision_and_risk_aversion():
    net, options = ppr.cases.two_bus_wind()
    loose, tight = (ppr.primal_dual_schedule(net, options["samples"], tolerance) for tolerance in (1.0, 0.1))
    assert tight.iterations == pytest.approx(100 * loose.iterations, rel=1e-6)
    assert (
        ppr.primal_dual_schedule(net, options["samples"], 1.0, alpha=0, beta=0, gamma=0).iterations
        < loose.iterations
    )
