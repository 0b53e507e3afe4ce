"""What a prediction takes from the stored fit, for one experiment."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from kktcov.arrays import Floats, Ints
from kktcov.arrow import Inverse
from kktcov.engines import Estimates, Problem
from kktcov.errors import InputError
from kktcov.inference.estimate import estimate_study
from kktcov.inference.stored import StoredFit, shared_parameters
from kktcov.study import Experiment, Study, Unknown


@dataclass(frozen=True)
class Held:
    """Values by the names of a one-experiment study's estimates, and their covariance."""

    values: dict[str, float]
    inverse: Inverse

    @classmethod
    def exactly(cls, values: dict[str, float]) -> "Held":
        return cls(values, Inverse.of(np.zeros((len(values), len(values)))))

    def __add__(self, other: "Held") -> "Held":
        """Join two sets of values that are independent of each other."""
        root = sparse.block_diag([self.inverse.root, other.inverse.root], format="csr")
        flat = sparse.block_diag([self.inverse.flat, other.inverse.flat], format="csr")
        return Held(self.values | other.values, Inverse(root, flat))

    @property
    def stds(self) -> Floats:
        """A value that is undetermined has NaN."""
        return np.sqrt(self.inverse.diagonal)

    def positions(self, problem: Problem) -> Ints:
        return np.array([problem.names.index(name) for name in self.values], dtype=np.int64)

    def covers(self, study: Study) -> bool:
        """Whether the study has nothing else to estimate."""
        return set(Estimates.of(study).names) <= set(self.values)

    def apply(self, study: Study) -> Study:
        """The study with each of these fixed by equal bounds."""
        (experiment,) = study.experiments

        def fixed(name: str, unknown: Unknown) -> Unknown:
            is_own = unknown.per_experiment or name not in study.model.parameters
            if (value := self.values.get(own_name(name, experiment) if is_own else name)) is None:
                return unknown
            return Unknown(value, value, value, None, unknown.per_experiment)

        return replace(with_unknowns(study, fixed), estimator="joint")


def with_unknowns(study: Study, change: Callable[[str, Unknown], Unknown]) -> Study:
    """Pass each parameter and each estimated initial state, with its name, through `change`."""
    parameters = {name: change(name, unknown) for name, unknown in study.model.parameters.items()}
    experiments = []
    for experiment in study.experiments:
        given = experiment.initial.items()
        initial = {x: change(f"{x}(0)", u) if isinstance(u, Unknown) else u for x, u in given}
        experiments.append(replace(experiment, initial=initial))
    model = replace(study.model, parameters=parameters)
    return replace(study, model=model, experiments=tuple(experiments))


def hold(study: Study, stored: StoredFit) -> Held:
    """Hold the shared parameters, and the experiment's own too if it has no measurements."""
    (experiment,) = study.experiments
    sources, priors = {name: name for name in shared_parameters(study.model)}, []
    own = {name: unknown for name, unknown in study.model.parameters.items() if name not in sources}
    own |= {f"{x}(0)": u for x, u in experiment.initial.items() if isinstance(u, Unknown)}
    for base, unknown in ({} if experiment.is_measured.any() else own).items():
        name = own_name(base, experiment)
        candidates = [key for key in stored.values if key == base or key.startswith(f"{base}[")]
        if name not in candidates and (prior := unknown.prior):
            priors.append(Held({name: prior.centre}, Inverse.of(np.array([[prior.width**2]]))))
        elif name in candidates or len(candidates) == 1:
            sources[name] = name if name in candidates else candidates[0]
        else:
            raise InputError(_nothing_to_take(name, candidates))
    values = {name: stored.values[source] for name, source in sources.items()}
    return sum(priors, Held(values, stored.inverse_of(list(sources.values()))))


def own_diffusions(study: Study, held: Held, solver: str) -> Held:
    """An experiment's own diffusion parameters, which only the marginal estimator can find."""
    used = set(map(str, study.roles.diffusions)) - set(shared_parameters(study.model))
    own = [name for name in study.model.parameters if name in used]
    names = [own_name(name, study.experiments[0]) for name in own]
    if all(name in held.values for name in names):
        return Held.exactly({})
    marginal = replace(held.apply(study), estimator="marginal")
    found = estimate_study(marginal, solver=solver)
    which = [found.solution.problem.names.index(name) for name in names]
    values = dict(zip(names, found.solution.estimates[which].tolist(), strict=True))
    return Held(
        values, Inverse.of(np.nan_to_num(found.uncertainty.covariance[np.ix_(which, which)]))
    )


def own_name(name: str, experiment: Experiment) -> str:
    return f"{name}[{experiment.name}]" if experiment.name else name


def _nothing_to_take(name: str, candidates: list[str]) -> str:
    found = f"several values ({', '.join(candidates[:6])})" if candidates else "no value"
    rename = ", or name the experiment after a stored one" if candidates else ""
    return (
        f"there are no measurements to estimate {name} from, and the stored fit has {found} "
        f"for it. Give it a value or a prior in the study file{rename}"
    )
