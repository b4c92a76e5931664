"""A small study for the runner's tests, importable by their subprocesses too."""

import jax
import jax.numpy as jnp

from jaxlik.toolkit import run_chunks

CHUNK_SIZE = 100
CELLS = [{"p": 0.2}, {"p": 0.7}]


@jax.jit
def kernel(key, p, count):
    counted = jnp.arange(CHUNK_SIZE) < count
    return {"hits": (counted & (jax.random.uniform(key, (CHUNK_SIZE,)) < p)).sum(), "seen": count}


def task(cell, key, count):
    return kernel(key, cell["p"], count)


def run(task=task, cells=CELLS, **options):
    return run_chunks(task, cells, **{"reps": 1050, "seed": 1, "chunk_size": CHUNK_SIZE, **options})
