"""The path loop: a batch of coupled paths from time 0 to t1, and their values."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmlmc._backend import map_over_paths
from jaxmlmc._support.loops import repeat
from jaxmlmc._support.settings import is_for_an_accelerator
from jaxmlmc._support.types import Index, PyTree
from jaxmlmc.noise.sources import Source
from jaxmlmc.paths.coupling import Coupling, Pair
from jaxmlmc.paths.exits import Carry, until_all_exit
from jaxmlmc.paths.jumps import JumpAdapted, SeldomJumping, reweighted
from jaxmlmc.paths.leaps import TauLeaping
from jaxmlmc.paths.steps import Path


class Batch(NamedTuple):
    """How many pairs there are, and how they step."""

    size: int
    split: Index = 1  # coarse steps in each step of the mesh
    refinement: int = 1  # fine steps in each of those. At 1 there is no coarse path.
    steps: Index | None = None  # of the mesh. With no t1 the paths may go beyond its end.


class Ends(NamedTuple):
    """A batch at t1."""

    pair: Pair  # of the paths' states, or of their values
    ratios: tuple[Array, ...]  # of likelihoods, for each path, if jumps have made any
    drawn: PyTree  # the state of the source of noise


def coupling_of(path: Path, batch_size: int) -> Coupling | JumpAdapted:
    """The coupling that suits the SDE."""
    plain = (TauLeaping if path.paths.sde.reactions else Coupling)(path, batch_size)
    if path.paths.sde.jumps is None:
        return plain
    return SeldomJumping(plain) if path.paths.gathers else JumpAdapted(plain)


def walk(path: Path, source: Source, batch: Batch) -> Ends:
    """Take a batch through all its steps."""
    mesh, coupling, refinement = path.paths.mesh, coupling_of(path, batch.size), batch.refinement
    fine_split = batch.split * refinement
    length = mesh.lengths(fine_split)

    def coarse_step(
        i: Index, carry: Carry, size: int = batch.size, places: Array | None = None
    ) -> Carry:
        """If only some of the batch's paths step, `places` says which."""
        drawn, draws = source.sample(carry[0], i, refinement)
        draws = draws if places is None else jax.tree.map(lambda x: x[..., places], draws)
        times = lambda j: mesh.time(i * refinement + j, fine_split)
        stride = coupling_of(path, size).stride
        return drawn, stride(carry[1], times, length(i * refinement), draws)

    drawn, once = source.start()
    first = drawn, coupling.begin(once, refinement)
    count = (mesh.steps if batch.steps is None else batch.steps) * batch.split
    # A tilt's likelihood ratio needs the noise up to t1, and an accelerator had better not wait.
    may_end_early = path.paths.may_end_early() and not (
        source.is_shifted or is_for_an_accelerator()
    )
    if may_end_early or (batch.steps is not None and path.paths.payoff.reads_only("exit")):
        pair_in = lambda state: coupling.end(state)[0]
        drawn, state = until_all_exit(path, pair_in, batch.size, count, coarse_step, first)
    else:
        drawn, state = repeat(count, coarse_step, first)
    return Ends(*coupling.end(state), drawn)


def valued(path: Path, ends: Ends, batch_size: int) -> Ends:
    """The same batch, with each path's value in place of its state."""
    values = map_over_paths(batch_size, lambda pair: pair.mapped(path.value), ends.pair)
    return ends._replace(pair=values)


def samples(source: Source, ends: Ends) -> tuple[Array, Array]:
    """The fine and the coarse samples of a valued batch, with every weight applied."""
    values = reweighted(ends.pair, ends.ratios)
    mean = lambda twins: source.weigh(ends.drawn, sum(twins[1:], twins[0]) / len(twins))
    fine = mean(values.fine)
    return fine, mean(values.coarse) if values.coarse else jnp.zeros_like(fine)
