"""Runs NumPyro's No-U-Turn sampler on a density that is computed outside JAX, for all chains in step.

The chains share one step size and one metric, learnt from all their draws. That takes a far shorter warm-up than
learning them chain by chain, and no chain with an unluckily small step holds up the others.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from hivjax.engine.callback import call_on_host
from hivjax.errors import InputError, read_probability, whole_number
from hivjax.interrupts import interruptible
from hivjax.progress import progress
from hivjax.sampling.keyed import read_seed

Array = np.ndarray

MAX_CHAINS = 1024
_DEEPEST_TREE = 7
_METRIC_UPDATES = (0.15, 0.3, 0.5, 0.75)  # as shares of the warm-up


@dataclass(frozen=True)
class NutsSettings:
    draws: int
    warmup: int
    chains: int
    target_accept: float
    seed: int

    def __post_init__(self) -> None:
        for name, least in (("draws", 4), ("warmup", 1), ("chains", 2)):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), least))
        object.__setattr__(self, "seed", read_seed(self.seed))
        if self.chains > MAX_CHAINS:
            raise InputError(f"chains is {self.chains:,} and the limit is {MAX_CHAINS:,}; ask for more draws instead")
        read_probability("target_accept", self.target_accept)


def run_chains(
    density: Callable[[Array], tuple[Array, ...]], starts: Array, covariance: Array, settings: NutsSettings
) -> tuple[Array, dict[str, Array]]:
    """Draws as [chain, draw, unknown], and their statistics. `density` gives −log p and its gradient."""
    begin, step = _kernel(density, starts.shape[1])
    state = begin(starts, jax.random.split(jax.random.PRNGKey(settings.seed % 2**63), settings.chains))
    updates = {int(share * settings.warmup) for share in _METRIC_UPDATES}
    step_size, window, kept = 0.25, [], []
    with progress("Sampling", settings.warmup + settings.draws) as advance:
        for i in range(settings.warmup + settings.draws):
            state = step(state, step_size, covariance, np.linalg.cholesky(covariance).T)
            now = jax.device_get(state)
            if i >= settings.warmup:
                kept.append(now)
            else:
                window.append(now.z)
                miss = np.nan_to_num(now.accept_prob).mean() - settings.target_accept
                step_size *= float(np.exp(miss * (0.3 + 2 * (1 - i / settings.warmup))))
                if i in updates and len(window) > 1:
                    covariance, window = _blended(covariance, np.concatenate(window[len(window) // 4 :])), []
            advance(1)
    draws = jax.tree.map(lambda *parts: np.stack(parts, axis=1), *kept)
    return draws.z, dict(
        diverging=draws.diverging,
        energy=draws.energy,
        lp=-draws.potential_energy,
        acceptance_rate=draws.accept_prob,
        n_steps=draws.num_steps,
        step_size=np.full(draws.energy.shape, step_size),
    )


def _kernel(density: Callable[[Array], tuple[Array, ...]], size: int) -> tuple[Callable, Callable]:
    from numpyro.infer.hmc import hmc

    def on_host(position: jax.Array | Array) -> tuple[Array, Array]:
        position = np.asarray(position)
        potential, gradient, *_ = density(position.reshape(-1, size))
        return potential.reshape(position.shape[:-1]), gradient.reshape(position.shape)

    def with_gradient(position: jax.Array) -> tuple[jax.Array, jax.Array]:
        shapes = (jax.ShapeDtypeStruct((), float), jax.ShapeDtypeStruct((size,), float))
        return call_on_host(on_host, shapes, position)

    potential = jax.custom_vjp(lambda position: with_gradient(position)[0])
    potential.defvjp(with_gradient, lambda gradient, weight: (weight * gradient,))
    initialise, transition = hmc(potential, algo="NUTS")

    def begin(position: jax.Array, key: jax.Array) -> Any:
        unadapted = dict(adapt_step_size=False, adapt_mass_matrix=False)
        return initialise(position, 0, dense_mass=True, max_tree_depth=_DEEPEST_TREE, rng_key=key, **unadapted)

    def step(state: Any, step_size: jax.Array, covariance: jax.Array, root: jax.Array) -> Any:
        tuning = state.adapt_state._replace(
            step_size=step_size,
            inverse_mass_matrix=covariance,
            mass_matrix_sqrt=jax.scipy.linalg.solve_triangular(root, np.eye(size)),
            mass_matrix_sqrt_inv=root,
        )
        return transition(state._replace(adapt_state=tuning))._replace(adapt_state=state.adapt_state)

    def waited_for(function: Callable) -> Callable:
        return interruptible(lambda *arguments: jax.block_until_ready(function(*arguments)))

    return waited_for(jax.jit(jax.vmap(begin))), waited_for(jax.jit(jax.vmap(step, (0, None, None, None))))


def _blended(covariance: Array, draws: Array) -> Array:
    """The draws' covariance, shrunk towards the last one by as much as a few draws for each unknown would."""
    weight = len(draws) / (len(draws) + 2 * draws.shape[1])
    return weight * np.atleast_2d(np.cov(draws.T)) + (1 - weight) * covariance
