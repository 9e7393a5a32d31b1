"""How an in-plane field deforms the vortex at a fixed point of the manifold, by linear response.

The field tilts m by the δm that balances the energy's Hessian. Motion along the manifold is the Thiele equation's own
business, so δm is kept free of it: it exerts no gyrotropic force, ∫ δm · (m × ∂m/∂X) dV = 0, and likewise for Y.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..devices.grid import Grid, Magnetization
from ..manifold.manifold import Manifold, as_points, with_tangents
from ..micromagnetics.llg import LLG, Flat, cross, dot
from ..support.errors import warn

_SITES = 10


@jax.jit
def _respond(llg: LLG, m: Magnetization, tangents: list[Array], field: Float[Array, "3"]) -> Array:
    """The change of ⟨m⟩ along the unit vector `field`, per tesla."""
    m = llg.flatten(m)
    magnetic = dot(m, m) > 0
    m /= jnp.sqrt(jnp.where(magnetic, dot(m, m), 1))
    gyrotropic: list[Flat] = []

    def constrained(x: Flat) -> Flat:
        x = jnp.where(magnetic, x - m * dot(m, x), 0)
        return x - sum(direction * jnp.sum(direction * x) for direction in gyrotropic)

    for tangent in tangents:
        direction = constrained(jnp.stack(cross(m, llg.flatten(tangent))))
        gyrotropic.append(direction / jnp.linalg.norm(direction))

    def internal(x: Flat) -> Flat:
        return llg.exchange_field(x) + llg.demag_field(x)

    along_m = dot(m, internal(m))
    push = constrained(jnp.broadcast_to(field.astype(m.dtype)[:, None, None], m.shape)) / llg.field_unit
    tilt, _ = jax.scipy.sparse.linalg.cg(lambda x: constrained(along_m * x - internal(x)), push, tol=1e-3, maxiter=2000)
    return jnp.sum(tilt * push) * llg.field_unit / jnp.sum(llg.mask)


def sample_response(manifold: Manifold, grid: Grid, s_limit: float) -> dict[str, np.ndarray]:
    """The radial and the azimuthal susceptibility, in 1/T, at a few positions along a spiral."""
    llg = LLG(manifold.device, grid)
    s = s_limit * np.linspace(0.1, 1, _SITES)
    chi = np.empty((_SITES, 2))
    for site, outward in enumerate(np.exp(2.4j * np.arange(_SITES))):
        position = as_points(s[site] * outward)
        m, *tangents = with_tangents(manifold, position)
        chi[site] = [_respond(llg, m, tangents, np.array([b.real, b.imag, 0])) for b in (outward, 1j * outward)]
    found = np.all((chi > 0) & np.isfinite(chi), axis=1)  # a stable vortex yields to a field
    if found.sum() < _SITES / 2:
        warn("The vortex's response to an in-plane field could not be found, so in a field the model is less accurate.")
        found[:] = False
    return {"s": s[found], "chi_rr": chi[found, 0], "chi_phiphi": chi[found, 1]}
