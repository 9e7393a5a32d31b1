"""Tell sines from squares with one oscillator, whose operating point is tuned by gradient."""

import matplotlib.pyplot as plt

import ddtea_jax as dd

inputs, labels = dd.sine_square_task(160)
result = dd.train_reservoir(dd.load_model("paper"), inputs, labels, offset=-7.5e10, amplitude=0.2e10)
print(f"Correct: {result.baseline_accuracy:.1%} without the oscillator, {result.untuned_accuracy:.1%} with it,")
print(f"and {result.accuracy:.1%} at the tuned J = {result.offset:.3g} ± {result.amplitude:.3g} A/m².")

shown = slice(len(inputs) // 2, len(inputs) // 2 + 96)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), width_ratios=(1, 2), layout="constrained")
left.semilogy(result.losses)
left.set(xlabel="gradient step", ylabel="training error")
right.plot(inputs[shown], ".-", color="0.75", linewidth=0.7, label="input")
right.step(range(96), labels[shown], "k", where="mid", linewidth=0.8, label="label")
right.plot(result.outputs[:96], ".", label="read-out")
right.set(xlabel="test input", ylim=(-1.5, 2))
right.legend(ncols=3, loc="upper center")
figure.savefig("reservoir_computing.png", dpi=150)
