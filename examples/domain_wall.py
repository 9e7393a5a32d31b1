"""A field drives a domain wall through Walker breakdown, while a current along the strip rocks it."""

import ddtea_jax as dd

device = dd.Device(
    shape="rectangle",
    size=(160e-9, 28e-9),
    thickness=1.5e-9,
    cells=(40, 7, 1),
    saturation_magnetization=8e5,
    exchange_stiffness=1.4e-11,
    anisotropy=5.5e5,
    dmi=-0.04e-3,
    damping=0.06,
    spin_polarization=0.6,
    nonadiabaticity=0.1,
    ranges={"Bz": (-0.02, 0.02), "Jx": (-5e11, 5e11)},
)
model = dd.derive(device, texture=dd.Wall())

drive = dd.Drive(bz=dd.Sine(0, 0.018, 100e6), jx=dd.Sine(0, 3e11, 400e6))
result = dd.validate(model, dd.simulate(device, drive, duration=10e-9, texture=dd.Wall()), skip=0)
print(result)
dd.plot.validation(result).savefig("domain_wall.png")
