"""Bundle adjustment: `lm-cg` beside SciPy's `trf` on the Ladybug problem.

The data are from Agarwal, Snavely, Seitz and Szeliski, "Bundle Adjustment in the Large" (2010).

    python -m bench.bundle FOLDER    # the folder that holds problem-49-7776-pre.txt.bz2
"""

import argparse
import bz2
import time
from collections.abc import Callable
from pathlib import Path

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse

import jaxlsq

FILE_NAME = "problem-49-7776-pre.txt.bz2"
TARGET_COST = 1.341e4


def read_scene(folder):
    """The start `(cameras, points)`, and for each observation its camera, point and pixel."""
    numbers = np.array(bz2.decompress((Path(folder) / FILE_NAME).read_bytes()).split(), float)
    n_cameras, n_points, n_seen = numbers[:3].astype(int)
    seen, cameras, points = np.split(numbers[3:], [4 * n_seen, 4 * n_seen + 9 * n_cameras])
    seen = seen.reshape(n_seen, 4)
    start = cameras.reshape(n_cameras, 9), points.reshape(n_points, 3)
    return start, (seen[:, 0].astype(np.int32), seen[:, 1].astype(np.int32), seen[:, 2:])


def rotation_matrix(vector):
    """Rodrigues' formula."""
    angle = jnp.linalg.norm(vector)
    cross = jnp.cross(jnp.eye(3), vector[None, :] / angle)
    return jnp.eye(3) + jnp.sin(angle) * cross + (1 - jnp.cos(angle)) * cross @ cross


def reprojection_error(scene, camera_index, point_index, pixels):
    cameras, points = scene
    rotations = jax.vmap(rotation_matrix)(cameras[:, :3])[camera_index]
    cameras, points = cameras[camera_index], points[point_index]
    local = jnp.sum(rotations * points[:, None, :], axis=2) + cameras[:, 3:6]
    flat = -local[:, :2] / local[:, 2:]
    squared = jnp.sum(flat**2, axis=1, keepdims=True)
    focal, k1, k2 = cameras[:, 6:7], cameras[:, 7:8], cameras[:, 8:9]
    return focal * (1 + k1 * squared + k2 * squared**2) * flat - pixels


def jacobian_pattern(start, camera_index, point_index):
    """Each residual depends on the 9 numbers of one camera and the 3 of one point."""
    of_camera = 9 * camera_index[:, None] + np.arange(9)
    of_point = start[0].size + 3 * point_index[:, None] + np.arange(3)
    columns = np.repeat(np.hstack([of_camera, of_point]), 2, axis=0)
    rows = np.repeat(np.arange(len(columns)), columns.shape[1])
    return scipy.sparse.csr_array((np.ones(columns.size, int), (rows, columns.ravel())))


def contenders(folder) -> dict[str, Callable[[], float]]:
    """Functions that each do one whole solve and return its cost. They need `jax_enable_x64`."""
    start, data = read_scene(folder)
    pattern = jacobian_pattern(start, *data[:2])
    start, data = jax.device_put((start, data))
    flat_start, unravel = jax.flatten_util.ravel_pytree(start)

    @jax.jit
    def solve(start, data):
        reached = lambda record: record.cost <= TARGET_COST  # noqa: E731
        return jaxlsq.least_squares(reprojection_error, start, data, method="lm-cg", stop=reached)

    @jax.jit
    def flat_residual(x, data):
        return reprojection_error(unravel(x), *data).ravel()

    def with_scipy():
        fit = scipy.optimize.least_squares(
            lambda x: np.asarray(flat_residual(x, data)),
            np.asarray(flat_start),
            method="trf",
            jac_sparsity=pattern,
            x_scale="jac",
            ftol=1e-4,
        )
        return float(fit.cost)

    return {"jaxlsq": lambda: float(solve(start, data).cost), "SciPy trf": with_scipy}


def main():
    parser = argparse.ArgumentParser(description="Time the Ladybug bundle adjustment.")
    parser.add_argument("folder", help=f"the folder that holds {FILE_NAME}")
    folder = parser.parse_args().folder
    jax.config.update("jax_enable_x64", True)
    print("| solver | cost | first call (s) | second call (s) |\n|---|---|---|---|")
    for name, solve in contenders(folder).items():
        seconds = []
        for _ in range(2):
            began = time.perf_counter()
            cost = solve()
            seconds.append(time.perf_counter() - began)
        print(f"| {name} | {cost:.1f} | {seconds[0]:.2f} | {seconds[1]:.2f} |")


if __name__ == "__main__":
    main()
