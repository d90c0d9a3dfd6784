"""What Brownian dynamics cannot simulate, and refuses by name."""

from crdme.errors import ModelError
from crdme.model.scheme import Scheme


def check(scheme: Scheme) -> None:
    features = {
        "events": scheme.timeline,
        "a reservoir": scheme.reservoirs,
        "a start with a density": any(start.density is not None for start in scheme.starts),
        "membranes": any(scheme.membrane_of.values()) or any(s.membrane for s in scheme.steps),
        "a potential, a drift or diffusion by region": scheme.landscapes,
    }
    for name in (name for name, used in features.items() if used):
        raise ModelError(f"Brownian dynamics cannot simulate {name}. Use the lattice")
