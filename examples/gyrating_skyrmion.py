"""A spin-orbit torque rocks a skyrmion in its dot."""

import ddtea_jax as dd

device = dd.Device(
    radius=60e-9,
    thickness=1e-9,
    cells=(30, 30, 1),
    saturation_magnetization=1e6,
    exchange_stiffness=1.5e-11,
    anisotropy=7.8e5,
    dmi=1.7e-3,
    damping=0.05,
    spin_hall_angle=0.1,
    ranges={"Jx": (-6e10, 6e10)},
)
skyrmion = {"texture": dd.Skyrmion(), "polarity": -1}
model = dd.derive(device, **skyrmion)

drive = dd.Drive(jx=dd.Sine(0, 6e10, 175e6))
result = dd.validate(model, dd.simulate(device, drive, duration=20e-9, s0=0.0, **skyrmion), skip=0)
print(result)
dd.plot.validation(result).savefig("gyrating_skyrmion.png")
