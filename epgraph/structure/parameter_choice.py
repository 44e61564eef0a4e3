"""Which variables are parameters, to be integrated numerically, and which are left to messages."""

import contextlib
from collections.abc import Collection, Iterable

import numpy as np

from epgraph.errors import OUT_OF_RANGE, ModelError, quietly
from epgraph.factors.integrand import Integrand
from epgraph.factors.row_densities import RowDensity
from epgraph.graph import Factor, FactorGraph, Variable
from epgraph.graph.applied import trial_values
from epgraph.graph.choice import states_of
from epgraph.graph.domains import bounds, couples_entries, transform_of
from epgraph.graph.factor import listed
from epgraph.graph.unknown import variables_in
from epgraph.structure.labels import are_summable, has_labels
from epgraph.structure.refusals import refusal
from epgraph.structure.variational import (
    continuous,
    has_row_messages,
    is_unsound_product,
    local_variables,
    picked_variables,
    variational_factors,
)

MOST_PARAMETERS = 20  # numbers; beyond it, importance sampling seldom finds enough effective points
_FEW_IN_EXPRESSIONS = 10  # with more, thousands of fits would stand in for one by messages
_FEW_BY_CHOICE = 6  # the same, where messages have a closed form and so are faster still
_SMALL_MODEL, _FEW_OBSERVATIONS = 10, 20_000  # then all of a model's density is cheap to sample
_MOST_SUMMED, _MOST_FITTED = 30_000, 10_000  # members × states, in thousands of sums, or of fits

Variables = frozenset[Variable]


def required(graph: FactorGraph) -> Variables:
    """Those without whose values no message can be passed."""
    return _needed(graph, frozenset())


def _needed(graph: FactorGraph, chosen: Variables) -> Variables:
    fixed = chosen | {v for v in graph.variables.values() if _has_no_family(v, graph)}
    stepped = {id(factor) for factor in variational_factors(graph)}
    for factor in graph.factors:
        members = factor.as_members() if id(factor) in stepped and factor.is_deferred else None
        if isinstance(members, RowDensity):
            fixed |= {*members.variables_to_fix()}
    waiting = (f for f in graph.factors if f.is_deferred and not _is_entrywise(f))
    return _to_fix((f for f in waiting if id(f) not in stepped and continuous(f.variables)), fixed)


def chosen_by_name(graph: FactorGraph, names: Collection[str]) -> list[Variable]:
    """Raises `ModelError` if they are too many, or not enough."""
    chosen = frozenset(graph[name] for name in names)
    needed = chosen if chosen == continuous(graph.variables.values()) else _needed(graph, chosen)
    _require_integrable(graph, needed)
    for variable in _in_order(graph, needed - chosen):
        raise ModelError(
            f"'{variable.name}' must be integrated, as {_why(graph, variable)}: add it to "
            "integrate=, or leave that at 'auto'"
        )
    return _in_order(graph, chosen)


def _beside_a_variational_step(
    graph: FactorGraph, stepped: list[Factor], kept: Collection[str]
) -> Variables | None:
    """Parameters that make the step needless, if they are few; None leaves the usual choice."""
    fixed, everything = required(graph), continuous(graph.variables.values())
    picked = frozenset().union(*map(picked_variables, stepped))
    if not picked and any(is_unsound_product(factor, graph) for factor in stepped):
        few = _size(_to_fix(stepped, fixed)) <= _FEW_IN_EXPRESSIONS
        return None if few and all(factor.is_deferred for factor in stepped) else fixed
    if not picked:
        coupled = (f for f in stepped if len(continuous(f.variables) - fixed) > 1)
        picked = frozenset(v for f in coupled for v in f.variables if v.domain == "covariance")
    can_integrate = not graph.processes and all(_is_integrable(graph, v) for v in everything)
    if kept or not (picked and can_integrate):
        return fixed
    work = sum(f.count * _most_states(f) for f in graph.factors)
    others = continuous(v for factor in stepped for v in factor.variables) - picked - fixed
    have_sites = all(
        _is_entrywise(f) or continuous(f.variables) <= picked or not has_labels(f) for f in stepped
    )
    is_few = _size(picked | fixed) <= _FEW_BY_CHOICE and work <= _MOST_FITTED
    by_sites = others and have_sites and is_few
    # A mixture prior has a mode for each setting of the labels, which no integral would find.
    is_mixture_prior = by_sites and others & local_variables(stepped)
    is_small = _size(everything) <= MOST_PARAMETERS and not is_mixture_prior
    if is_small and (work <= _MOST_SUMMED or fixed & picked or not are_summable(graph)):
        return everything
    return picked | fixed if by_sites else fixed


def _most_states(factor: Factor) -> int:
    return max([1, *(states_of(v) for v in factor.variables if getattr(v, "is_discrete", False))])


def way_to_exactness(graph: FactorGraph) -> str:
    """The remedy for a variational step that is poor."""
    everything = continuous(graph.variables.values())
    if _size(everything) > MOST_PARAMETERS or not any(map(has_labels, graph.factors)):
        return "use HMC"
    return f"use EP(integrate={[variable.name for variable in _in_order(graph, everything)]})"


def has_expressions(graph: FactorGraph) -> bool:
    """Whether a factor waits for values, or a variable has a domain that few solvers know."""
    domains = (v.domain for v in graph.variables.values() if not v.is_discrete)
    unusual = any(domain not in ("real", "positive", "unit") for domain in domains)
    return unusual or any(factor.is_deferred for factor in graph.factors)


def chosen_outright(graph: FactorGraph, domains: Collection[str], solver: str) -> list[Variable]:
    """For a solver that takes no expression, and only these continuous domains."""
    others = (v for v in graph.variables.values() if v.domain not in domains and not v.is_discrete)
    fixed = _to_fix(graph.factors, frozenset(others))
    for factor in graph.factors:
        if picked_variables(factor) or any(v.is_discrete for v in fixed & {*factor.variables}):
            raise refusal(solver, factor, "a discrete variable makes a choice in it", "EP or HMC")
    if fixed and _size(fixed | _of_dynamics(graph)) <= _FEW_BY_CHOICE:
        fixed |= _of_dynamics(graph)
    if not has_expressions(graph) and (
        _size(fixed) > _FEW_BY_CHOICE or not all(_is_integrable(graph, v) for v in fixed)
    ):
        return []  # the solver will say what it cannot take
    _require_integrable(graph, fixed)
    return _in_order(graph, fixed)


def chosen_automatically(
    graph: FactorGraph, by_choice: bool, kept: Collection[str] = ()
) -> list[Variable]:
    """What is required, and what spares expressions their cubature.

    With `by_choice`, also scales and coefficients of dynamics, for which messages are poor.
    Variables named in `kept` are left to messages wherever that is possible.
    """
    deferred = [factor for factor in graph.factors if factor.is_deferred]
    if not (
        deferred or by_choice or any(_has_no_family(v, graph) for v in graph.variables.values())
    ):
        return []
    stepped = variational_factors(graph)
    if stepped and (chosen := _beside_a_variational_step(graph, stepped, kept)) is not None:
        _require_integrable(graph, chosen)
        return _in_order(graph, chosen)
    fixed = _to_fix(stepped, required(graph))
    _require_integrable(graph, fixed)
    in_expressions = _to_fix(deferred, fixed)
    for variable in _smallest_first(graph, in_expressions - fixed):
        possible = variable.name not in kept and _is_integrable(graph, variable)
        if possible and _size(fixed | {variable}) <= _FEW_IN_EXPRESSIONS:
            fixed |= {variable}
    fixed = _with_few_more(graph, fixed, kept) if by_choice else fixed
    if fixed and not kept and _is_small_and_hard(graph, fixed):
        fixed = frozenset(graph.variables.values())
    return _in_order(graph, fixed)


def _with_few_more(graph: FactorGraph, fixed: Variables, kept: Collection[str]) -> Variables:
    dynamics = _of_dynamics(graph)
    if dynamics:  # all or none: a variational step's bound is no likelihood for the others
        few = _size(fixed | dynamics) <= _FEW_BY_CHOICE
        if not (few and all(_is_integrable(graph, v) and v.name not in kept for v in dynamics)):
            return fixed
        fixed |= dynamics
    scales = [v for v in graph.variables.values() if v.domain != "real" and v.name not in kept]
    for variable in _smallest_first(graph, frozenset(scales) - fixed):
        few = _is_integrable(graph, variable) and _size(fixed | {variable}) <= _FEW_BY_CHOICE
        if few and not _is_conjugate(graph, variable, fixed):
            fixed |= {variable}
    return fixed


def _of_dynamics(graph: FactorGraph) -> Variables:
    chains = (factor.as_transition() for factor in graph.factors)
    return frozenset(variables_in([[*chain.unknown.values()] for chain in chains if chain]))


def _is_conjugate(graph: FactorGraph, variable: Variable, fixed: Variables) -> bool:
    """Whether its messages are exact, once `fixed` have values."""
    own = _at_trial_values(
        [factor for factor in graph.factors if variable in factor.variables], fixed
    )
    return (
        variable.domain in ("positive", "unit")
        and own is not None
        and all(factor.variables == (variable,) and factor.as_conjugate() for factor in own)
    )


def _is_small_and_hard(graph: FactorGraph, fixed: Variables) -> bool:
    variables = frozenset(graph.variables.values())
    if (
        graph.processes
        or variables == fixed
        or not all(_is_integrable(graph, v) for v in variables)
    ):
        return False
    if _size(variables) > _SMALL_MODEL or sum(f.count for f in graph.factors) > _FEW_OBSERVATIONS:
        return False
    # Other factors are evaluated a point at a time, which only a Gaussian is quick enough for.
    others = (f for f in graph.factors if not isinstance(getattr(f, "symbolic", f), Integrand))
    if not all(
        (term := f.gaussian()) and not (term.noise.is_singular or f.as_transition()) for f in others
    ):
        return False
    rest = _at_trial_values([f for f in graph.factors if not {*f.variables} <= fixed], fixed)
    return rest is None or not all(
        f.is_log_concave or f.gaussian() or f.as_conjugate() for f in rest
    )


def _at_trial_values(factors: list[Factor], fixed: Variables) -> list[Factor] | None:
    values = trial_values(fixed)
    with quietly(), contextlib.suppress(*OUT_OF_RANGE):
        return [f.conditioned_on(values) if fixed & {*f.variables} else f for f in factors]
    return None


def _is_entrywise(factor: Factor) -> bool:
    return bool(getattr(factor, "is_entrywise", False))


def _has_no_family(variable: Variable, graph: FactorGraph) -> bool:
    low, high = bounds(variable.domain)
    if couples_entries(variable.domain):
        return not has_row_messages(variable, graph)
    return low == -np.inf and high < np.inf


def _is_integrable(graph: FactorGraph, variable: Variable) -> bool:
    if variable.is_discrete or variable.name not in graph.variables:
        return False
    own = (factor for factor in graph.factors if variable in factor.variables)
    return all(f.has_log_density or (len(f.variables) > 1 and not f.as_shards()) for f in own)


def _to_fix(factors: Iterable[Factor], fixed: Variables) -> Variables:
    for factor in factors:
        fixed = factor.variables_to_fix(fixed)
    return fixed


def _size(variables: Iterable[Variable]) -> int:
    return sum(
        transform_of(v.domain, v.shape).size if couples_entries(v.domain) else v.size
        for v in variables
    )


def _in_order(graph: FactorGraph, variables: Variables) -> list[Variable]:
    return [variable for variable in graph.variables.values() if variable in variables]


def _smallest_first(graph: FactorGraph, variables: Variables) -> list[Variable]:
    return sorted(_in_order(graph, variables), key=lambda variable: variable.size)


def _why(graph: FactorGraph, variable: Variable) -> str:
    for factor in graph.factors:
        if not _is_entrywise(factor) and variable in factor.variables_to_fix(frozenset()):
            return f"{factor.label} needs its value"
    return (
        f"no messages on its domain, {variable.domain!r}, suit its factors"
        if _has_no_family(variable, graph)
        else "integrate= names it"
    )


def _require_integrable(graph: FactorGraph, variables: Variables) -> None:
    for variable in sorted(variables, key=lambda variable: variable.name):
        if not _is_integrable(graph, variable):
            raise ModelError(
                f"'{variable.name}' would have to be integrated, as {_why(graph, variable)}, but "
                "only a continuous variable with a density can be: write that factor entry by "
                "entry, with operators and NumPy's functions or as a Potential"
            )
    if (size := _size(variables)) > MOST_PARAMETERS:
        ordered = _smallest_first(graph, variables)[::-1]
        raise ModelError(
            f"that is {size:,} numbers to integrate ({listed([v.name for v in ordered], 4)}), and "
            f"the limit is {MOST_PARAMETERS}. Most are in '{ordered[0].name}', as "
            f"{_why(graph, ordered[0])}: use HMC, or write that part entry by entry, with "
            "operators and NumPy's functions, so that messages can take it"
        )
