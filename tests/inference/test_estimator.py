"""The estimator around its methods, on a pure birth process whose posterior is a Gamma law."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import cmeframework as cme
from tests import networks
from tests.births import COUNTS, DATA, EXACT, PRIOR, TIMES, births, estimator, exact_log_evidence
from tests.posteriors import cut_log_prior, grid_answer, line

pytestmark = pytest.mark.filterwarnings("error::cmeframework.CMEWarning")


@pytest.fixture(scope="module")
def posterior():
    return estimator().fit(DATA)


def test_fit_is_conjugate_and_says_what_ran(posterior):
    assert posterior.mean()["k"] == pytest.approx(EXACT.mean(), rel=1e-3)
    assert posterior.std()["k"] == pytest.approx(EXACT.std(), rel=2e-3)
    assert posterior.log_evidence == pytest.approx(exact_log_evidence(), abs=2e-3)
    assert (posterior.method, posterior.engine, posterior.warnings) == ("cubature", "sparse", ())
    assert "cubature on the sparse engine" in repr(posterior)


def test_the_seed_fixes_the_result(posterior):
    assert estimator().fit(DATA).mean().equals(posterior.mean())
    assert not estimator(seed=1).fit(DATA).mean().equals(posterior.mean())


def test_a_saved_fit_keeps_its_model_settings_and_seed(tmp_path):
    estimator(seed=7, method="mcmc", chains=16).fit(DATA).save(tmp_path / "fit.cme")
    loaded = cme.load(tmp_path / "fit.cme")
    assert (loaded.seed, loaded.method, loaded.settings["options"]) == (7, "mcmc", {"chains": 16})
    assert loaded.network.species == ("X",)
    assert loaded.stats["r_hat"]["k"] < 1.01


def test_no_measurements_leave_the_prior():
    posterior = estimator().fit(DATA.assign(X=np.nan))
    assert posterior.mean()["k"] == pytest.approx(PRIOR.mean(), rel=1e-3)
    assert posterior.flags == {"k": "left at its prior"}


def test_a_posterior_that_leans_on_a_bound_warns():
    with pytest.warns(cme.CMEWarning, match="'k' leans on the bound 2.5") as caught:
        posterior = estimator(bounds={"k": (0, 2.5)}).fit(DATA)
    assert caught[0].filename == __file__
    assert posterior.mean()["k"] == pytest.approx(EXACT.expect(ub=2.5, conditional=True), rel=1e-3)
    assert len(posterior.warnings) == 1


def test_a_starved_fit_warns():
    with pytest.warns(cme.CMEWarning) as caught:
        estimator(method="mcmc", max_evaluations=1000).fit(DATA)
    assert any("may be inaccurate" in str(warning.message) for warning in caught)


def test_an_impossible_row_is_named():
    with pytest.raises(cme.DataError, match=r"row 2 \(time 3\)"):
        estimator().fit(pd.DataFrame({"time": [1, 2, 3], "X": [2, 5, 4]}))


def test_log_likelihood_takes_names_rows_and_arrays():
    rates, subject = np.array([1.5, 3.0]), estimator()
    exact = stats.poisson.logpmf(np.diff(COUNTS, prepend=0), rates[:, None]).sum(axis=1)
    assert subject.log_likelihood(DATA, {"k": 1.5}) == pytest.approx(exact[0])
    assert subject.log_likelihood(DATA, [3.0]) == pytest.approx(exact[1])
    assert subject.log_likelihood(DATA, {"k": rates}) == pytest.approx(exact)
    assert subject.log_likelihood(DATA, {}) == pytest.approx(subject.log_likelihood(DATA, {"k": 2.0}))


def test_log_likelihood_keeps_its_set_up_until_the_data_change():
    subject, data = estimator(), DATA.copy()
    before = subject.log_likelihood(data, {"k": 2.0})
    set_up = subject._last
    subject.log_likelihood(data.copy(), {"k": 2.5})
    assert subject._last is set_up
    data.loc[len(data) - 1, "X"] += 1
    last_step = COUNTS[-1] - COUNTS[-2]
    assert subject.log_likelihood(data, {"k": 2.0}) - before == pytest.approx(np.log(2 / (last_step + 1)))
    assert subject.log_likelihood(cme.Snapshots(DATA), {"k": 2.0}) == pytest.approx(
        stats.poisson.logpmf(COUNTS, 2 * TIMES).sum()
    )


def test_point_estimates_match_closed_forms_and_an_outside_optimiser():
    subject, events, duration = estimator(), COUNTS[-1], TIMES[-1]
    best = subject.maximum_likelihood(DATA)
    assert best.values["k"] == pytest.approx(events / duration, rel=1e-3)
    assert best.standard_errors["k"] == pytest.approx(np.sqrt(events) / duration, rel=1e-2)
    outside = optimize.minimize_scalar(lambda k: -subject.log_likelihood(DATA, {"k": k}), bounds=(1, 5))
    assert best.log_likelihood == pytest.approx(-outside.fun, abs=1e-4)

    mode = subject.maximum_posterior(DATA)
    assert mode.values["k"] == pytest.approx((events + 2) / (duration + 1), rel=1e-3)
    assert mode.standard_errors["k"] == pytest.approx(np.sqrt(events + 2) / (duration + 1), rel=1e-2)


def test_a_maximum_on_a_bound_has_no_standard_error():
    with pytest.warns(cme.CMEWarning, match="k lies on a bound"):
        best = estimator(bounds={"k": (0, 2)}).maximum_likelihood(DATA)
    assert best.values["k"] == pytest.approx(2, rel=1e-4)
    assert np.isnan(best.standard_errors["k"])


def test_predictive_counts_are_negative_binomial(posterior):
    data = DATA.assign(X=DATA["X"].where(DATA["time"] != 2))
    check = estimator().predictive(posterior, data, draws=300)
    law = stats.nbinom(3 + COUNTS[-1], (1 + TIMES[-1]) / (1 + 2 * TIMES[-1]))
    by_time = check.replicates.pivot(index="draw", columns="time", values="X")
    assert by_time[TIMES[-1]].mean() == pytest.approx(law.mean(), abs=4 * law.std() / np.sqrt(300))
    assert by_time[TIMES[-1]].std() == pytest.approx(law.std(), rel=0.15)
    assert by_time[2].isna().all()
    assert (by_time[4] >= by_time[3]).all()
    assert check.bands().loc[("X", TIMES[-1]), "upper"] == pytest.approx(law.ppf(0.95), abs=4)


def test_predictive_snapshots_are_separate_cells_under_each_experiment(posterior):
    cells = cme.Snapshots(pd.DataFrame({"time": [2.0, 1.0] * 200, "X": 3}))
    plain, started = estimator().predictive(posterior, [cells, cme.Experiment(cells, {"X": 50})], draws=20)
    assert started.bands()["median"].to_numpy() == pytest.approx(50 + EXACT.mean() * np.array([1, 2]), abs=1)
    assert plain.bands(statistic="std").loc[("X", 2.0), "median"] ** 2 == pytest.approx(
        2 * EXACT.mean(), rel=0.2
    )


def test_hidden_states_carry_the_uncertainty_of_the_rate(posterior):
    hidden = estimator().hidden_states(posterior, DATA, times=[0.5, TIMES[-1] + 10])
    future = stats.nbinom(3 + COUNTS[-1], (1 + TIMES[-1]) / (11 + TIMES[-1]), loc=COUNTS[-1])
    assert hidden.mean()["X"].tolist() == pytest.approx([COUNTS[0] / 2, future.mean()], rel=2e-3)
    assert hidden.std()["X"].tolist() == pytest.approx([np.sqrt(COUNTS[0]) / 2, future.std()], rel=0.01)
    marginal = hidden.marginal("X", TIMES[-1] + 10)
    assert np.abs(marginal - future.pmf(np.arange(len(marginal)))).sum() < 0.02


def test_bayes_factors_need_the_same_measurements(posterior):
    other = estimator(prior=stats.gamma(3, scale=0.1))
    expected = exact_log_evidence() - exact_log_evidence(scale=0.1)
    shuffled = other.fit(DATA[::-1].assign(unused=1))
    assert posterior.log_bayes_factor(shuffled) == pytest.approx(expected, abs=0.01)
    with pytest.raises(cme.DataError, match="different measurements"):
        posterior.bayes_factor(other.fit(DATA[:-1]))


def test_a_users_model_with_inferred_noise_agrees_with_a_grid():
    class Fluorescence(cme.ObservationModel):
        species, parameters, columns = ("Protein", "Dimer"), ("sigma",), ("gfp",)

        def log_likelihood(self, reading, counts, values):
            return stats.norm.logpdf(reading["gfp"], counts["Protein"] + 2 * counts["Dimer"], values["sigma"])

    data = pd.DataFrame({"time": [1, 2, 3, 4], "gfp": [4.2, 1.6, 5.5, 3.1]})
    priors = {"make": stats.gamma(9, scale=1 / 3), "sigma": stats.lognorm(0.3)}
    subject = cme.PosteriorEstimator(
        networks.integrator(networks.dimers(), "auto"), cme.ParameterSpace(priors), Fluorescence()
    )
    exact = grid_answer(
        lambda *x: (
            cut_log_prior(priors, {}, x) + subject.log_likelihood(data, dict(zip(priors, x, strict=True)))
        ),
        [line(0.3, 9, 24), line(0.2, 4.5, 32)],
    )
    posterior = subject.fit(data)
    assert exact.error_of(posterior.mean(), posterior.std(), posterior.log_evidence).excess < 0.3


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: estimator(method="mcmv"), "Did you mean 'mcmc'"),
        (lambda: estimator(method="cross", chains=4), "no option `chains`"),
        (lambda: estimator(method="mcmc", chains=0).fit(DATA), "`chains` must be a whole number"),
        (lambda: estimator(seed=-1), "`seed`"),
        (lambda: estimator().fit(DATA, executor=2), "executor or a Dask client"),
        (lambda: estimator().log_likelihood(DATA, {"kk": 1}), "kk"),
        (lambda: estimator().predictive(DATA, DATA), "must be a posterior of k"),
        (lambda: cme.PosteriorEstimator(births(), {"k": PRIOR}, None), "needs a TimeIntegrator"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(cme.ModelError, match=message):
        build()
