"""Choose a map's coordinates, order and regressions from weighted points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from cmeframework.inference.posterior.triangular_map import MapStage, TriangularMap
from cmeframework.inference.posterior.weighted_sample import WeightedSample
from cmeframework.spaces.coordinates import CUBE_ROOT, IDENTITY, LOGARITHM, Coordinate
from cmeframework.spaces.parameter_space import ParameterSpace
from cmeframework.spaces.prior import Prior

_HIGHEST_POWER = 4  # higher ones swing wildly beyond the points
_WORTHWHILE = 0.1  # the share of the residual variance that a non-linear term must remove
_SLIGHT = 0.05  # a difference in entropy that only the shapes of the marginals need make
_FIRST_RECIPROCAL = ((0, -1),)  # the term 1 / θ of the first stage


def fit_map(space: ParameterSpace, sample: WeightedSample, loose: int | None = None) -> TriangularMap:
    """The map under which the sample is most nearly normal. `loose` is a rate far looser than most."""
    coordinates = _most_normal_coordinates(space, sample)
    stages = [_marginal_stage(space, sample, column, each) for column, each in enumerate(coordinates)]

    def relative_width(stage: MapStage) -> float:
        if space.priors[stage.column].lower < 0:
            return 1.0
        slope = np.exp(stage.coordinate.log_jacobian(stage.centre))
        return float(stage.scale * slope / stage.coordinate.inverse(stage.centre))

    # On a curved ridge, the well-determined parameters are as a rule functions of the loose ones.
    stages.sort(key=relative_width)
    orders = [_Regressions(space, sample, order) for order in (stages[::-1], stages)]
    best = min(orders, key=lambda order: order.entropy)
    if loose is not None and all(prior.lower >= 0 for prior in space.priors):
        # A reaction that is almost too fast to matter acts through its waiting time. That bends the ridge
        # little where the sample lies, but far in its tail.
        columns = [loose, *(stage.column for stage in stages[::-1] if stage.column != loose)]
        logs = [_marginal_stage(space, sample, column, LOGARITHM) for column in columns]
        if (bent := _Regressions(space, sample, logs, _FIRST_RECIPROCAL)).entropy < best.entropy + _SLIGHT:
            best = bent
    return TriangularMap(space, tuple(best.stages))


def linear_map(
    space: ParameterSpace, sample: WeightedSample, coordinates: Sequence[Coordinate]
) -> TriangularMap:
    """The map that only undoes the sample's correlations in the given coordinates."""
    stages, rows = [], [np.ones(len(sample.points))]
    for column, coordinate in enumerate(coordinates):
        stage = _marginal_stage(space, sample, column, coordinate)
        x = stage.standardised(sample.points[:, column])
        linear, residuals = _least_squares(np.array(rows), x, sample)
        stages.append(replace(stage, linear=linear, spread=_root_mean_square(residuals, sample)))
        rows.append(x)
    return TriangularMap(space, tuple(stages))


def _choices(prior: Prior) -> tuple[Coordinate, ...]:
    return (CUBE_ROOT, LOGARITHM, IDENTITY) if prior.lower >= 0 else (IDENTITY,) * 3


def _most_normal_coordinates(space: ParameterSpace, sample: WeightedSample) -> list[Coordinate]:
    """The coordinates in which a normal law fits the sample best, found by changing one at a time."""
    choices = [_choices(prior) for prior in space.priors]
    values = [
        (option, option(sample.points[:, k])) for k, options in enumerate(choices) for option in options
    ]
    covariance = np.cov([x for _, x in values], aweights=sample.weights, bias=True)
    stretches = np.array([sample.weights @ option.log_jacobian(x) for option, x in values])

    def entropy(chosen: list[int]) -> float:
        rows = 3 * np.arange(len(space)) + chosen
        sign, log_determinant = np.linalg.slogdet(covariance[np.ix_(rows, rows)])
        return log_determinant / 2 + stretches[rows].sum() if sign > 0 else np.inf

    # A ridge turns straight only when all its parameters change together, so each option is also a start.
    results = []
    for shared in range(3):
        chosen = [shared] * len(space)
        for _, k in product(range(2), range(len(space))):
            chosen = min(([*chosen[:k], option, *chosen[k + 1 :]] for option in range(3)), key=entropy)
        results.append(chosen)
    return [options[option] for options, option in zip(choices, min(results, key=entropy), strict=True)]


def _marginal_stage(
    space: ParameterSpace, sample: WeightedSample, column: int, coordinate: Coordinate
) -> MapStage:
    """A stage as yet without a regression."""
    u = coordinate(sample.points[:, column])
    centre = float(sample.weights @ u)
    scale = float(np.sqrt(sample.weights @ (u - centre) ** 2))
    present = u[sample.weights > 1e-3 / len(u)]
    least = max(present.min() - scale / 2, (present.min() + coordinate(space.priors[column].lower)) / 2)
    reach = float(least - centre) / scale, float(present.max() - centre) / scale + 0.5
    return MapStage(column, coordinate, centre, scale, reach)


class _Regressions:
    """Each stage regressed on the earlier ones: linearly, and on the non-linear terms that are worthwhile.

    With a `forced` term, all later stages take that one, and keep their coordinates.
    """

    def __init__(
        self,
        space: ParameterSpace,
        sample: WeightedSample,
        stages: Sequence[MapStage],
        forced: tuple[tuple[int, int], ...] = (),
    ) -> None:
        self._forced = forced
        self.stages: list[MapStage] = []
        self.entropy, self._sample = 0.0, sample
        self._linear = [np.ones(len(sample.points))]
        self._factors: dict[tuple[int, int], np.ndarray] = {}
        self._terms: dict[tuple[tuple[int, int], ...], np.ndarray] = {}
        for stage in stages:
            prior, options = space.priors[stage.column], [self._regressed(stage)]
            if options[0][1].terms and not forced:  # a curve may be simpler in another coordinate
                others = [each for each in _choices(prior) if each != stage.coordinate]
                options += [
                    self._regressed(_marginal_stage(space, sample, stage.column, each)) for each in others
                ]
            entropy, best = min(options, key=lambda option: option[0])
            self.entropy += entropy
            self._append(best, is_rate=prior.lower >= 0)

    def _regressed(self, stage: MapStage) -> tuple[float, MapStage]:
        """The entropy that the regression leaves to the parameter, and the stage with that regression."""
        sample, k, terms = self._sample, len(self.stages), list(self._terms)
        x = stage.standardised(sample.points[:, stage.column])
        chosen = [self._forced] if self._forced in self._terms else []
        given = np.array([*self._linear, *(self._terms[term] for term in chosen)])
        chosen += [terms[j] for j in _worthwhile_rows(given, list(self._terms.values()), x, sample)]
        solution, residuals = _least_squares(
            np.array([*self._linear, *map(self._terms.get, chosen)]), x, sample
        )
        earlier = np.array([self._linear[0], *(self._factors[j, 0] for j in range(k))])
        spread, slopes = _spread(residuals, earlier, sample)
        stretch = sample.weights @ stage.coordinate.log_jacobian(stage.centre + stage.scale * x)
        return float(np.log(spread * stage.scale) + stretch), replace(
            stage,
            linear=solution[: k + 1],
            terms=tuple(chosen),
            coefficients=solution[k + 1 :],
            spread=spread,
            spread_slopes=slopes,
        )

    def _append(self, stage: MapStage, is_rate: bool) -> None:
        """Offer later stages the powers and products of this x, and the products and ratios of this rate."""
        k, earlier = len(self.stages), list(self._factors)
        x = stage.standardised(self._sample.points[:, stage.column])
        self.stages.append(stage)
        self._linear.append(x)
        for kind in (0, 1, -1) if is_rate else (0,):
            factor = k, kind
            self._factors[factor] = stage.factor(x, kind)
            terms = [(factor,) * power for power in ([1] if kind else range(2, _HIGHEST_POWER + 1))]
            terms += [(other, factor) for other in earlier if (other[1] == 0) == (kind == 0)]
            self._terms |= {term: np.prod([self._factors[each] for each in term], axis=0) for term in terms}


def _worthwhile_rows(
    given: np.ndarray, candidates: Sequence[np.ndarray], target: np.ndarray, sample: WeightedSample
) -> list[int]:
    """Forward selection among the rows of `candidates`, beside those `given`."""
    roots = np.sqrt(sample.weights)
    basis = np.linalg.qr((given * roots).T)[0]
    rest = np.array([*candidates, target]) * roots
    floors, chosen = 1e-10 * (rest[:-1] ** 2).sum(axis=1) + 1e-300, []
    while candidates:
        rest -= rest @ basis @ basis.T
        gains = (rest[:-1] @ rest[-1]) ** 2 / (np.einsum("ij,ij->i", rest[:-1], rest[:-1]) + floors)
        if gains.max() <= (_WORTHWHILE + 10 / sample.resolution) * (rest[-1] @ rest[-1]) + 1e-16:
            break
        chosen.append(int(gains.argmax()))
        basis = rest[chosen[-1], :, None] / np.linalg.norm(rest[chosen[-1]])
    return chosen


def _least_squares(
    design: np.ndarray, target: np.ndarray, sample: WeightedSample
) -> tuple[tuple[float, ...], np.ndarray]:
    roots = np.sqrt(sample.weights)
    coefficients = np.linalg.lstsq((design * roots).T, target * roots)[0]
    return tuple(coefficients.tolist()), target - coefficients @ design


def _root_mean_square(residuals: np.ndarray, sample: WeightedSample) -> float:
    return max(float(np.sqrt(sample.weights @ residuals**2)), 1e-8)


def _spread(
    residuals: np.ndarray, design: np.ndarray, sample: WeightedSample
) -> tuple[float, tuple[float, ...]]:
    """The spread of the residuals, and the slopes of its logarithm if they are worthwhile."""
    constant = _root_mean_square(residuals, sample)
    squares, slopes = (residuals / constant) ** 2, np.zeros(len(design))
    weighted = design * sample.weights
    for _ in range(6):  # Newton's method on a normal likelihood, damped
        ratios = squares * np.exp(-2 * slopes @ design)
        slopes += np.linalg.lstsq((weighted * (1 + ratios)) @ design.T, weighted @ (ratios - 1))[0]
    log_factors = slopes @ design
    gain = 0.5 - sample.weights @ (log_factors + squares * np.exp(-2 * log_factors) / 2)
    if not gain > 0.01 + 3 * len(design) / sample.resolution:
        return constant, ()
    return constant * float(np.exp(slopes[0])), tuple(slopes[1:].tolist())
