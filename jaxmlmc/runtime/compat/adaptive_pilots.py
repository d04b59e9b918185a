"""Adaptive paths on the random numbers behind checkpoints of version 1.

A run's pilots fix the law of each level, and its file does not hold what they found. So they are
repeated as they ran: all paths sweep together, and share one NumPy generator.
"""

import math

import jax
import numpy as np

from jaxmlmc._backend.compiling import fresh_views, tuned_jit
from jaxmlmc._support.tree import fields_of
from jaxmlmc._support.types import Words
from jaxmlmc.noise.keys import fold
from jaxmlmc.samplers.adaptive.mesh import Steps, halves
from jaxmlmc.samplers.adaptive.refinement import GOING, Problem, Refined, examined, unrefined
from jaxmlmc.samplers.adaptive.sampler import Adaptive
from jaxmlmc.samplers.adaptive.sweep import blank_store
from jaxmlmc.samplers.protocol import Choices, Sampler, Sums, Traits

CHOICES = (("pilot", "version 1"),)


def continuing(sampler: Sampler, choices: Choices) -> Sampler:
    """The sampler with the pilots of version 1, if a stored run's choices say that it had those."""
    if choices != CHOICES or not isinstance(sampler, Adaptive):
        return sampler
    return _Version1(**fields_of(sampler))


class _Version1(Adaptive):
    def pilot_paths(self, problem: Problem, key: Words, count: int) -> Refined:
        return _refined_paths(problem, key, count, self.entries)

    def run(self, key: Words, level: int, batches: range, size: int) -> Sums:
        if batches != range(1):  # which is the batch that a checkpoint's probe repeats
            return super().run(key, level, batches, size)
        problem = self.problem(self.steps_up_to(level))
        return self.sums_of(self.pilot_paths(problem, fold(key, 0), size), size)

    def traits(self) -> Traits:
        return super().traits()._replace(choices=CHOICES)


def _examined(
    problem: Problem, path: Refined, mesh: Steps, entries: int
) -> tuple[Refined, jax.Array]:
    store = blank_store(problem.paths, entries, len(mesh.t) - 1)._replace(mesh=mesh)
    path, _, store = examined(problem, path, store, problem.max_steps)
    return path, store.mesh.owed


def _marked(problem: Problem, path: Refined, mesh: Steps, entries: int) -> tuple[Refined, Steps]:
    rows = 16 ** max(3, math.ceil(math.log(len(mesh.t) + 1, 16)))
    pad = lambda x: np.concatenate([x, np.zeros((rows - len(x), *x.shape[1:]), x.dtype)])
    found = tuned_jit(_examined, "entries")(problem, path, Steps(*map(pad, mesh)), entries)
    path, owed = jax.device_get(found)
    return path, mesh._replace(owed=owed[: len(mesh.t)])


def _halved(meshes: dict[int, Steps], rng: np.random.Generator, again: bool) -> dict[int, Steps]:
    mesh = Steps(*map(np.concatenate, zip(*meshes.values())))
    split, motions = mesh.owed > 0, math.prod(mesh.dw.shape[1:])
    normals = rng.standard_normal((motions, split.sum()))
    if again:  # all the first halves drew before the second ones
        normals = normals.reshape(motions, 2, -1).swapaxes(1, 2).reshape(motions, -1)
    lanes = Steps(*(x[split].T for x in mesh))
    pair = halves(lanes, normals.reshape(lanes.dw.shape), np.sqrt)
    places = np.append(0, np.cumsum(1 + split))
    mesh = Steps(*(np.repeat(x, 1 + split, axis=0) for x in mesh))
    for offset, half in enumerate(pair):
        for column, values in zip(mesh, half):
            column[places[:-1][split] + offset] = values.T
    cuts = places[np.cumsum([len(each.t) for each in meshes.values()])[:-1]]
    return dict(zip(meshes, map(Steps._make, zip(*(np.split(x, cuts) for x in mesh)))))


def _refined_paths(problem: Problem, seed: Words, count: int, entries: int) -> Refined:
    rng, shape = np.random.default_rng(seed), problem.paths.sde.noise_shape
    t, dt = problem.times[: problem.steps], np.diff(problem.times)[: problem.steps]
    dw = rng.standard_normal((*shape, count, len(t))) * np.sqrt(dt)
    meshes = {n: Steps(t, dt, dw[..., n, :].T, np.zeros(len(t), int)) for n in range(count)}
    with jax.enable_x64(True):
        given = jax.device_put(fresh_views(problem))
        paths = [jax.device_get(unrefined(entries, problem.steps))] * count
        while meshes:
            for n in meshes:
                paths[n], meshes[n] = _marked(given, paths[n], meshes[n], entries)
            meshes = {n: mesh for n, mesh in meshes.items() if paths[n].status == GOING}
            meshes = meshes and _halved(_halved(meshes, rng, False), rng, True)
    return Refined(*map(np.array, zip(*paths)))
