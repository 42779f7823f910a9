"""Posteriors of many parameters, by Hamiltonian Monte Carlo in the variables of a normalising flow.

About each peak, chains and a flow improve each other in stages: the chains find points and gradients, and the
flow that is fitted to them makes the next steps longer. Then nothing is tuned any more. The chains run on the
mixture of all flows, and bridge sampling joins their draws with independent ones from the mixture into the
moments and the evidence. A poor flow makes this slower, and its errors larger, but not wrong.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from cmeframework.arguments import checked_count, checked_positive
from cmeframework.errors import ModelError
from cmeframework.inference.methods.bridge import Bridge, bridge, bridged_evidence
from cmeframework.inference.methods.free_variables import FreeVariables
from cmeframework.inference.methods.hamiltonian import HamiltonianChains, Trace
from cmeframework.inference.methods.height import Height
from cmeframework.inference.methods.interface import ACCURACY, Fit, PosteriorError, PosteriorProblem
from cmeframework.inference.methods.mixing import effective_size, normal_ranks, r_hat
from cmeframework.inference.methods.peaks import Peak, find_peaks
from cmeframework.inference.methods.quasi_newton import climb_together_by_gradients
from cmeframework.inference.posterior.flow import Flow
from cmeframework.inference.posterior.flow_density import FlowDensity
from cmeframework.inference.posterior.flow_fitting import fit_flow
from cmeframework.inference.posterior.flow_mixture import FlowMixture

# `ACCURACY` takes 10,000 independent draws, for some 200,000 likelihoods. Where one of those costs more than
# this many multiply-adds, and so all of them more than a minute, a tenth as many have to do.
_CHEAP = 2e5
# About what a thousand effective draws give, at three standard errors.
_ROUGH_ACCURACY = PosteriorError(mean=0.1, std=0.1, log_evidence=0.1)
_FIRST_LESSONS, _STAGE_GROWTH = 12, 1.5  # gradients for each parameter in the first stage; and the next
_MOST_STAGES, _LEAST_STAGES = 16, 3
_PLATEAU = 1.1  # learning ends once three stages have raised the efficiency by less than this
_RECENT = 0.7  # of the points so far teach the flow. The first ones come from chains that have not yet spread
_GOOD_JUMPS = 0.8  # a better flow than one whose draws are accepted so often could not repay its cost
_NEGLIGIBLE = 9.0  # a peak with exp(-9) of the mass moves no result by a tenth of the aim
_LEAST_SHARE = 0.1  # of the jumps are shared equally by the peaks, since their masses are only roughly known
_MOST_JUMPS, _FIRST_CYCLES = 48, 8  # in a cycle; and enough for a first estimate of the errors
_LONGEST_WAIT = 3  # for the standard deviations, in the cycles that have settled the means and the evidence
_MIXED = 1.02  # the largest R-hat of chains that agree, as short as these are
_KEPT_DRAWS = 1 << 15  # for quantiles and plots: their error is then below that of the chains


def fit_hmc(
    problem: PosteriorProblem,
    rng: np.random.Generator,
    *,
    chains: int = 16,
    accuracy: float | None = None,
    max_evaluations: int = 400_000,
) -> Fit:
    """Run until the errors are below `accuracy`, or the work is that of `max_evaluations` likelihoods."""
    if checked_count("chains", chains) < 2:
        raise ModelError("Method 'hmc' needs at least 2 chains, to tell whether they agree.")
    checked_count("max_evaluations", max_evaluations)
    aim = None if accuracy is None else PosteriorError(*[checked_positive("accuracy", accuracy)] * 3)
    space, variables = problem.space, FreeVariables(problem.space)
    with problem.with_progress(expected=min(max_evaluations, 1000 * len(space))) as problem:
        peaks, height = find_peaks(problem, rng), Height(space, problem.log_likelihood)
        height(peaks[0].spread(chains, 1.0, rng))  # to learn the work of ordinary points
        aim = aim or (_ROUGH_ACCURACY if problem.work() > _CHEAP else ACCURACY)
        sampler = _warmed_up(height, peaks, chains, max_evaluations / 2, (3 / aim.mean) ** 2, rng)
        found = _run(sampler, variables, aim, max_evaluations)
        density_of_parameters = Height(space, problem.log_likelihood, volume=False)
        tops = climb_together_by_gradients(density_of_parameters, [x.maximum.point for x in peaks], 1e-3)

    trace = sampler.trace
    draws = np.swapaxes(trace.draws, 0, 1)
    draws = variables.inverse(draws[:, :: draws.shape[1] * chains // _KEPT_DRAWS + 1])
    agreement, sizes = r_hat(draws), effective_size(normal_ranks(draws))
    stats = {
        "chains": chains,
        "draws": draws.shape[1],
        "work": sampler.spent,
        "steps": sampler.steps,
        "acceptance": float(np.mean(trace.chances)),
        "jump_acceptance": float(np.mean(trace.jump_chances)),
        "divergences": trace.divergences,
        "r_hat": dict(zip(space.names, agreement.tolist(), strict=True)),
        "effective_size": dict(zip(space.names, sizes.tolist(), strict=True)),
    }
    unmixed = (
        f"The chains have not mixed: R-hat of {space.names[agreement.argmax()]!r} is {agreement.max():.3f}, "
        f"and the least effective sample size is {sizes.min():.0f}. Raise max_evaluations."
    )
    mode, sample = variables.inverse(max(tops, key=lambda top: top.height).point), found.sample
    density = FlowDensity(space, draws, float(sizes.min()), mode, (sample.mean, sample.covariance))
    density.with_flows(sampler.flows.matched(found.points, sample.weights), stats["jump_acceptance"])
    return Fit(
        density, found.log_evidence, found.error, stats, (unmixed,) * int(agreement.max() > _MIXED), aim
    )


@dataclass(frozen=True)
class _PeakChains:
    """Chains that have learnt their flow about one peak, and roughly the mass that they see."""

    chains: HamiltonianChains
    log_mass: float

    def covers(self, peak: Peak) -> bool:
        """Whether the flow is about as high at the peak as the posterior is."""
        top = peak.maximum
        return self.chains.flows.log_density(top.point[None])[0] + self.log_mass > top.height - 2


def _warmed_up(
    height: Height, peaks: list[Peak], count: int, budget: float, draws: float, rng: np.random.Generator
) -> HamiltonianChains:
    """Chains that are ready to give so many independent `draws`."""
    regions: list[_PeakChains] = []
    spent = 0
    for k, peak in enumerate(peaks):
        if not any(region.covers(peak) for region in regions):
            rival = max((region.log_mass for region in regions), default=-np.inf)
            regions.append(
                _learnt(height, peak, count, (budget - spent) / min(len(peaks) - k, 2), draws, rival, rng)
            )
            spent += regions[-1].chains.spent
    heaviest = max(region.log_mass for region in regions)
    regions = [region for region in regions if region.log_mass > heaviest - _NEGLIGIBLE]
    masses = softmax([region.log_mass for region in regions])
    shares = (1 - _LEAST_SHARE) * masses + _LEAST_SHARE / len(masses)
    flows = FlowMixture([region.chains.flows.flows[0] for region in regions], shares)
    owners, main = rng.choice(len(regions), count, p=masses), regions[masses.argmax()].chains
    points = np.array([regions[k].chains.points[chain] for chain, k in enumerate(owners)])
    sampler = HamiltonianChains(height, flows, points, rng, main.step)
    sampler.learn(4 * count * sampler.cost_of_a_move)  # the step, for the last flows
    sampler.spent += spent
    return sampler


def _learnt(
    height: Height,
    peak: Peak,
    count: int,
    budget: float,
    draws: float,
    rival: float,
    rng: np.random.Generator,
) -> _PeakChains:
    """Stages go on while the flow improves, unless the peak proves negligible beside a `rival` log mass."""
    top, flow = peak.maximum.point, Flow.normal(peak.maximum.point, peak.axes)
    chains = HamiltonianChains(height, FlowMixture([flow], np.ones(1)), np.tile(top, (count, 1)), rng)
    length, efficiencies = _FIRST_LESSONS * len(top) * height.cost * 1.0, [0.0] * 3
    for stage in range(1, _MOST_STAGES + 1):
        chains.learn(length)
        trace, length = chains.trace, _STAGE_GROWTH * length
        log_mass = bridged_evidence(
            np.array(trace.end_log_weights[1:]), np.array(trace.jump_log_weights), 1.0
        )
        points, slopes = np.concatenate(chains.lessons, axis=1)
        if (kept := int(_RECENT * len(points))) > 2 * len(top):
            chains.flows = FlowMixture([fit_flow(points[-kept:], slopes[-kept:])], np.ones(1))
        # Roughly the independent draws for each likelihood, half of which go to jumps.
        jumps = float(np.mean(trace.jump_chances))
        efficiencies.append((jumps**2 + min(chains.step, 1) / (3 * height.cost)) / 4)
        is_done = jumps > _GOOD_JUMPS or max(efficiencies[-3:]) < _PLATEAU * max(efficiencies[:-3])
        # Learning should not cost more than the draws that it is to speed up.
        is_done |= (chains.spent + length) * efficiencies[-1] > draws
        is_light = log_mass < rival - 2 * _NEGLIGIBLE
        if (stage >= _LEAST_STAGES and (is_done or is_light)) or chains.spent + length > budget:
            break
    return _PeakChains(chains, log_mass)


def _run(sampler: HamiltonianChains, variables: FreeVariables, aim: PosteriorError, budget: int) -> Bridge:
    # Only trajectories find what the flows miss, so jumps get more of the work only if they are mostly taken.
    chance, moving = float(np.mean(sampler.trace.jump_chances)), sampler.cost_of_a_move
    jumps = int(np.clip(moving * chance / (1.05 - chance), 1, _MOST_JUMPS))
    cycle = len(sampler.points) * (jumps + moving)
    sampler.trace, more, settled = Trace(), _FIRST_CYCLES, 0
    while True:
        sampler.run(more, jumps)
        found, cycles = bridge(sampler.trace, variables.inverse), len(sampler.trace.ends)
        in_bulk = replace(found.error, std=0.0).excess_over(aim) ** 2
        settled = settled or cycles * (in_bulk <= 1)
        # The standard deviation of a long tail may need any number of draws. It is then left to a warning.
        shortfall = found.error.excess_over(aim) ** 2
        shortfall = (
            shortfall if shortfall * cycles <= _LONGEST_WAIT * (settled or cycles * in_bulk) else in_bulk
        )
        if shortfall <= 1:
            shortfall = (r_hat(np.swapaxes(sampler.trace.draws, 0, 1)).max() - 1) / (_MIXED - 1)
        more = min(int(cycles * np.clip(shortfall - 1, 0.1, 1)) + 1, (budget - sampler.spent) // cycle)
        if shortfall <= 1 or more < 1:
            return found
