"""When a leaky, noisy neuron first reaches its threshold, in milliseconds and millivolts."""

import quietmc as qm

neuron = qm.SDE(
    {"v": -70, "spike": 200},
    drift={"v": "(drive - v)/leak"},
    diffusion={"v": "noise"},
    horizon=200,
    parameters={"drive": -52, "leak": 10, "noise": 1.5},
    events=[qm.event(when="v >= -54", set={"spike": "t"}, stop=True)],
)

if __name__ == "__main__":
    print("The mean time to the first spike is", qm.expect(neuron, "spike", rtol=5e-3, rng=1))
