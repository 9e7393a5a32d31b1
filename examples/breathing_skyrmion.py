"""A skyrmion breathes under a field along z, and under a gate voltage that changes its anisotropy."""

import ddtea_jax as dd

device = dd.Device(
    radius=32e-9,
    thickness=1e-9,
    cells=(32, 32, 1),
    saturation_magnetization=5.8e5,
    exchange_stiffness=1.5e-11,
    anisotropy=6e5,
    dmi=2.8e-3,
    damping=0.02,
    ranges={"Bz": (-0.02, 0.02), "K": (5.7e5, 6.3e5)},
)
skyrmion = {"texture": dd.BreathingSkyrmion(), "polarity": -1}
model = dd.derive(device, **skyrmion)
print(f"It breathes at {model.steady_state(0.0).frequency / 1e9:.1f} GHz.")

drive = dd.Drive(bz=dd.Sine(0, 0.015, 1e9), anisotropy=dd.Sine(6e5, 1.5e4, 4.3e9))
result = dd.validate(model, dd.simulate(device, drive, duration=2e-9, snapshot_spacing=0.5e-9, **skyrmion))
print(result)
dd.plot.validation(result).savefig("breathing_skyrmion.png")
