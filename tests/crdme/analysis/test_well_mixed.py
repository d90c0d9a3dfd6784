import numpy as np
import pytest
from scipy.linalg import null_space

import crdme
from crdme import Doi, Reaction
from tests.helpers import agree, annihilation, binding, model, refused


@pytest.mark.parametrize(
    ("size", "total", "rate", "bound", "std", "calibrated"),
    [
        ([20] * 3, 1, 40.5745, 0.551171, 0.49737, 40.54644),
        ([100] * 3, 125, 89.7914, 0.551102, 4.47271, 89.73393),
        ([200] * 3, 1000, 90.3269519, 0.551167, 12.63130, 90.23245),
        ([200, 200, 30], 150, 89.8725, 0.551078, 4.89827, 89.82869),
    ],
)
def test_the_four_boxes(size, total, rate, bound, std, calibrated):
    built = binding(size, total, Doi(10, rate))
    found = crdme.equilibrium(built).sel(species="C")
    assert float(found["mean"]) / total == pytest.approx(bound, abs=1e-6)
    assert float(found["std"]) == pytest.approx(std, abs=1e-5)
    assert crdme.calibrate(built, 0.551) == pytest.approx(calibrated, abs=1e-5)


def test_dimers():
    reaction = Reaction("2 A <-> C", kernel=Doi(10, 200), off_rate=100)
    found = crdme.equilibrium(model([40] * 3, {"A": 20, "C": 0}, reaction)).sel(species="C")
    assert (found["mean"], found["std"]) == pytest.approx((5.38836, 1.27302), abs=1e-5)


@pytest.mark.parametrize("closing", [[], [Reaction("D <-> A + B", rate=4, kernel=crdme.Local(30))]])
def test_networks_agree_with_one_voxel(closing):
    built = model(
        [10, 10],
        {"A": 12, "B": 9, "C": 0, "D": 0},
        Reaction("A + B <-> C", kernel=crdme.Local(50), off_rate=2),
        Reaction("C <-> D", rate=3, off_rate=1),
        *closing,
    )
    sampled = crdme.simulate(built, times=[8], h=10, runs=3000, seed=1)
    agree(sampled["counts"][:, 0], crdme.equilibrium(built)["mean"].values)


def test_refusals():
    refused("no way back", crdme.equilibrium, annihilation([20, 20]))
    refused("between 0 and 1", crdme.calibrate, binding([20] * 3), 1.2)


@pytest.mark.parametrize(("region", "sides"), [(None, 2), ("all", 2), ("nucleus", 1)])
def test_a_driven_cycle_meets_a_membrane_from_each_side_on_which_it_lives(region, sides):
    built = model(
        [4, 4],
        {"A": {"initial": 20, "region": region}, "B": {"region": region}, "M": {"membrane": "m"}},
        Reaction("A <-> M", rate=1, off_rate=1),
        Reaction("M <-> B", rate=3, off_rate=0.1),
        Reaction("B <-> A", rate=2, off_rate=0.1),
        regions={"all": crdme.Ball(5, [2, 2]), "nucleus": crdme.Ball(1, [2, 2])},
        membranes={"m": {"of": "nucleus"}},
    )
    # The molecules are independent, so this is the steady state of one that goes round A, B and M.
    reach = sides * 2 * np.pi / (np.pi if region == "nucleus" else 16)  # area over volume
    rates = np.array([[0, 0.1, reach], [2, 0, 0.1 * reach], [sides, 3 * sides, 0]])
    steady = null_space((rates - np.diag(rates.sum(axis=1))).T)[:, 0]
    assert crdme.equilibrium(built)["mean"].values == pytest.approx(
        20 * steady / steady.sum(), 2e-3
    )
