"""µMAG's standard problem 5: a current in the plane drives a vortex across a square. The model has seen no run."""

import ddtea_jax as dd

device = dd.Device(
    shape="rectangle",
    size=(100e-9, 100e-9),
    thickness=10e-9,
    cells=(40, 40, 1),
    saturation_magnetization=8e5,
    exchange_stiffness=1.3e-11,
    damping=0.1,
    spin_polarization=1.0,
    nonadiabaticity=0.05,
    ranges={"Jx": (-1.2e12, 1.2e12)},
)
model, drive = dd.derive(device, chirality=1), dd.Drive(jx=1e12)
end = model.steady_state(drive).centre
print(f"The core ends at ({end['x'] * 1e9:.1f}, {end['y'] * 1e9:.1f}) nm.")

result = dd.validate(model, dd.simulate(device, drive, duration=8e-9, s0=0.0, chirality=1))
print(result)
dd.plot.validation(result).savefig("standard_problem_5.png")
