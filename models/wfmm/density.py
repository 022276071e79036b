"""The paper's D = X B + Z U + E as a PyMC distribution, with U integrated out of its density."""

from __future__ import annotations

import numpy as np

from bayesfanova.models.linear.blocks import Blocks
from bayesfanova.models.sampling.library import Tensor, pm, pt


def mixed_normal(
    name: str,
    blocks: Blocks,
    mean: Tensor,
    variances: Tensor,
    rho: Tensor,
    shift: Tensor,
    observed: np.ndarray,
) -> Tensor:
    """Column jk is N(mean, sum_c variances[c, jk] Z_c P_c Z_c'), and is seen as ``observed + shift``."""
    length = observed.shape[1]

    def simulate(mean: Tensor, variances: Tensor, rho: Tensor, shift: Tensor, size: Tensor) -> Tensor:
        total = mean - shift
        for c, part in enumerate(blocks.components):
            effects = pm.Normal.dist(0, pt.sqrt(variances[c]), size=(len(part.units), length))
            if part.correlation is not None:
                effects = (
                    pt.linalg.cholesky(pt.as_tensor(part.between(np.arange(len(part.units)), rho))) @ effects
                )
            total = (
                pt.inc_subtensor(total[part.units], effects)
                if part.term is None
                else total + part.Z.toarray() @ effects
            )
        return total

    def logp(value: Tensor, mean: Tensor, variances: Tensor, rho: Tensor, shift: Tensor) -> Tensor:
        residual, U, layout = value + shift - mean, blocks.U.toarray(), blocks.layout
        z = U.T @ residual
        rest = residual - U @ z if U.size else residual
        total = pt.sum(rest**2 / variances[blocks.stratum]) + pt.sum(
            blocks.left[:, None] * pt.log(variances[: blocks.strata])
        )
        matrices = blocks.matrices(rho)
        for size in np.unique(layout.size):
            kinds = np.flatnonzero(layout.size == size)
            K = (
                pt.stack([pt.stack(matrices[k]) for k in kinds])
                if blocks.correlated
                else np.array([matrices[k] for k in kinds])
            )
            member = np.repeat(np.arange(len(kinds)), layout.repeats[kinds])
            rows = z[layout.row[kinds[0]] : layout.row[kinds[-1] + 1]]
            if size == 1:
                covariance = (K[:, :, 0, 0] @ variances)[member]
                total += pt.sum(rows**2 / covariance + pt.log(covariance))
            else:
                root = pt.linalg.cholesky(pt.tensordot(variances, K, [[0], [1]]))[:, member]
                white = pt.linalg.solve_triangular(
                    root, rows.T.reshape((length, len(member), int(size))), lower=True, b_ndim=1
                )
                total += pt.sum(white**2) + 2 * pt.sum(pt.log(pt.diagonal(root, axis1=2, axis2=3)))
        return -0.5 * (total + observed.size * np.log(2 * np.pi))

    return pm.CustomDist(
        name,
        mean,
        variances,
        rho,
        shift,
        dist=simulate,
        logp=logp,
        signature="(n,t),(c,t),(r),(n,t)->(n,t)",
        observed=observed,
        dims=("curve", "node"),
    )
